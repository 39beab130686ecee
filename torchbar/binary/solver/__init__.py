"""The proximal Newton fit of each row of `A`."""
