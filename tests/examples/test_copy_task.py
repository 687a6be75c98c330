import re

from tests.support.ranks import ROOT, script_on_two_ranks


def test_two_ranks_train_and_one_reports(tmp_path):
    script = ROOT / "examples" / "copy_task.py"
    printed, silent = script_on_two_ranks(script, tmp_path, "--quick", "--output", str(tmp_path))
    assert not silent
    (recalled,) = re.findall(r"Recalled ([\d.]+)%", printed)
    assert float(recalled) > 25  # Twice chance, over 5000 symbols.
    assert (tmp_path / "copy_task.png").exists()
