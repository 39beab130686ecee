# Times hhh4 with power-law weights and its standard errors, for benchmarks.count_speed.
suppressMessages(library(surveillance))
arguments <- commandArgs(trailingOnly = TRUE)
load <- function(name) unname(as.matrix(read.table(file.path(arguments[1], name))))
counts <- load("counts")
table <- sts(counts, frequency = 52, neighbourhood = load("order"))
control <- list(
  end = list(f = addSeason2formula(~1), offset = matrix(colMeans(counts), nrow(counts), ncol(counts), byrow = TRUE)),
  ar = list(f = ~1),
  ne = list(f = ~1, weights = W_powerlaw(maxlag = max(neighbourhood(table)))),
  family = "NegBin1"
)
seconds <- replicate(as.integer(arguments[2]), system.time(stopifnot(hhh4(table, control)$convergence))[["elapsed"]])
cat("[", paste(seconds, collapse = ", "), "]\n")
