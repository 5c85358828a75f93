"""Progress, where stderr is a log and no terminal."""

import pytest

from physnet import _progress


@pytest.mark.parametrize(("interval", "fewest", "most"), [(30.0, 2, 2), (0.0, 500, 503)])
def test_a_log_gets_whole_lines_now_and_then(interval, fewest, most, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "SECONDS_A_LINE", interval)
    with _progress.progress_bar(500, "step", mininterval=0, miniters=1) as bar:
        for _ in range(500):
            bar.update()
    logged = capsys.readouterr().err
    lines = logged.splitlines()
    assert "\r" not in logged
    assert fewest <= len(lines) <= most
    assert "500/500" in lines[-1]
