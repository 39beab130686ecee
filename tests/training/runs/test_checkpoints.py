import errno
import os

import pytest
import torch

from torchbar import load_network
from training.newton.module import NetworkModule


def last(folder):
    return folder / "checkpoints" / "last.ckpt"


def test_a_checkpoint_from_mid_epoch_ends_in_the_same_place(
    run, write_config, monkeypatch, tmp_path
):
    def save(self, outputs, batch, batch_idx):
        if (self.current_epoch, batch_idx) == (2, 1):
            self.trainer.save_checkpoint(tmp_path / "middle.ckpt", weights_only=False)

    config = write_config({"window": 500, "validation": 100})
    monkeypatch.setattr(NetworkModule, "on_train_batch_end", save)
    whole = run(config)
    for checkpoint in (tmp_path / "middle.ckpt", last(whole)):
        assert torch.equal(
            load_network(run(config, "--ckpt_path", checkpoint)).A, load_network(whole).A
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--model.p 0.9", "p = 0.8, but this run has 0.9"),
        ("--model.lags 2", "lags = 1"),
        ("--data.nodes [a,b]", "nodes = "),
        ("--data.end 2000", "other data"),
    ],
)
def test_another_run_is_refused(run, write_config, change, message):
    checkpoint = last(run(write_config(), "--trainer.max_epochs", 2))
    with pytest.raises(SystemExit, match=message):
        run(write_config(), "--ckpt_path", checkpoint, *change.split())


def test_damaged_newer_and_pickled_checkpoints_are_refused(run, write_config, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "opened"), "w")

    path = last(run(write_config(), "--trainer.max_epochs", 1))
    content, checkpoint = path.read_bytes(), torch.load(path, weights_only=True)
    cases = [
        (lambda: path.write_bytes(content[:-100]), "cut short"),
        (lambda: path.write_bytes(b""), "cut short"),
        (lambda: torch.save(checkpoint | {"trap": Trap()}, path), "unpickles nothing"),
        (lambda: torch.save(checkpoint | {"torchbar": {"version": 99}}, path), "newer torchbar"),
    ]
    for spoil, message in cases:
        spoil()
        with pytest.raises(SystemExit, match=message):
            run(write_config(), "--ckpt_path", path)
    assert not (tmp_path / "opened").exists()


def test_a_full_disk_leaves_the_earlier_checkpoint_whole(run, write_config, monkeypatch, tmp_path):
    calls = []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) > 4:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match=r"last\.ckpt: No space"):
        patch.setattr(os, "fsync", fsync)
        run(write_config())
    (checkpoint,) = (tmp_path / "lightning_logs/version_0/checkpoints").iterdir()
    resumed = load_network(run(write_config(), "--ckpt_path", checkpoint))
    assert torch.equal(resumed.A, load_network(run(write_config())).A)


def test_a_changed_file_is_read_again(run, write_config, tmp_path):
    before, log = load_network(run(write_config())), tmp_path / "log.csv"
    stamp = log.stat()
    log.write_text(log.read_text().replace("a", "z"))
    os.utime(log, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert (before.nodes, load_network(run(write_config())).nodes) == (list("abc"), list("bcz"))


def test_one_flipped_bit_is_noticed(run, write_config):
    path = last(run(write_config()))
    content = bytearray(path.read_bytes())
    weight = load_network(path.parents[1]).A[1, 0].numpy().tobytes()
    content[content.rindex(weight) + 7] ^= 0x80
    path.write_bytes(content)
    with pytest.raises(SystemExit, match="damaged"):
        run(write_config(), "--ckpt_path", path)


def test_a_tighter_tolerance_goes_on(run, write_config):
    rough = run(write_config(), "--model.tolerance", 9e-3)
    resumed = run(write_config(), "--model.tolerance", 1e-10, "--ckpt_path", last(rough))
    exact = load_network(run(write_config(), "--model.tolerance", 1e-10)).A
    assert (load_network(rough).A - exact).abs().max() > 1e-6
    torch.testing.assert_close(load_network(resumed).A, exact, atol=1e-8, rtol=0)


def test_a_checkpoint_of_weights_only_is_refused(run, write_config, tmp_path):
    saving = {"class_path": "ModelCheckpoint", "init_args": {"save_weights_only": True}}
    folder = run(write_config(trainer={"callbacks": [saving]}))
    with pytest.raises(SystemExit, match="weights only"):
        run(write_config(), "--ckpt_path", next(folder.glob("checkpoints/epoch*")))
