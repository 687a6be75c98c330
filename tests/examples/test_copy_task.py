import re

from tests.support.ranks import ROOT, torchrun


def test_two_ranks_train_and_one_reports(tmp_path):
    script = ROOT / "examples" / "copy_task.py"
    printed = torchrun(script, "--quick", "--output", tmp_path, cwd=tmp_path)
    (recalled,) = re.findall(r"Recalled ([\d.]+)%", printed)
    assert float(recalled) > 25  # Twice chance, over 5000 symbols.
    assert (tmp_path / "copy_task.png").exists()
