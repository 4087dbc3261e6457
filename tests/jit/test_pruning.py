import os
import time

from peerflow.jit.cache import prune_beside
from tests.support import link_or_skip

KERNEL = "direct.run.0123456789abcdef"


def version(cache, engine, number, days_ago):
    folder = cache / f"{engine}-{number:016x}"
    folder.mkdir()
    (folder / KERNEL).touch()
    return aged(folder, days_ago)


def aged(path, days):
    os.utime(path, (time.time() - days * 86_400,) * 2)
    return path


def test_the_latest_three_versions_of_an_engine_stay_unless_long_unused(tmp_path):
    kept = [version(tmp_path, "ode", number, number) for number in range(3)] + [version(tmp_path, "abm", 0, 29)]
    version(tmp_path, "ode", 3, 3)
    version(tmp_path, "abm", 1, 31)
    prune_beside(kept[0])
    assert set(tmp_path.iterdir()) == set(kept)


def test_nothing_else_in_the_folder_is_removed(tmp_path):
    cache = tmp_path / "cache"
    (cache / "thesis").mkdir(parents=True)
    old = version(cache, "ode", 1, 99)
    elsewhere = version(tmp_path, "ode", 2, 99)
    link_or_skip(cache / elsewhere.name, elsewhere)
    foreign = [old / "notes.txt", cache / "thesis" / KERNEL, cache / f"ode-{3:016x}", elsewhere / KERNEL]
    for file in foreign:
        file.touch()
        aged(file, 99)
        aged(file.parent, 99)
    prune_beside(version(cache, "ode", 0, 0))
    assert all(file.exists() for file in foreign)
    assert not (old / KERNEL).exists()
