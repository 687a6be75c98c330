import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from tests.support.orientations import uniform_frames
from torch_stiefel.geometry.observations import read_frames, valid_frames


@given(st.integers(1, 40), st.integers(1, 5), st.sampled_from([torch.float32, torch.float64]))
def test_frames_rounded_to_three_digits_are_projected(extra, p, dtype):
    exact = uniform_frames(30, p + extra - 1, p)
    rounded = exact.round(decimals=3).to(dtype)
    before = rounded.clone()
    frames, rows, result_dtype, _ = read_frames(rounded)
    torch.testing.assert_close(frames.mT @ frames, torch.eye(p).double().expand(30, p, p))
    torch.testing.assert_close(frames, exact, atol=2e-3, rtol=0)
    assert (rows.tolist(), result_dtype) == (list(range(30)), dtype)
    assert torch.equal(rounded, before)


def test_arrays_lists_and_scipy_rotations_are_read():
    rotations = Rotation.random(5, 0)
    matrices = rotations.as_matrix()
    reversed_view = matrices[::-1].copy()[::-1]
    for form in (rotations, reversed_view, matrices.tolist(), list(torch.tensor(matrices))):
        torch.testing.assert_close(read_frames(form).frames, torch.tensor(matrices))
    with pytest.raises(TypeError, match="cannot be read"):
        read_frames("frames.csv")


def test_faults_are_counted_located_and_dropped():
    frames = uniform_frames(20, 3, 3, special=True)
    frames[[2, 7], 0, 0] = torch.nan
    frames[5] *= -1
    frames[11, :, 0] *= 1.1
    message = (
        r"4 of the 20 .* 2 with missing.*\(rows 2, 7\); 1 with columns.*\(row 11\); "
        r"1 with determinant.*\(row 5\).*drop_invalid=True"
    )
    with pytest.raises(ValueError, match=message):
        read_frames(frames, special=True)
    kept = [row for row in range(20) if row not in (2, 5, 7, 11)]
    observed = read_frames(frames, special=True, drop_invalid=True)
    assert observed.rows.tolist() == kept
    torch.testing.assert_close(observed.frames, frames[kept])
    assert (~valid_frames(frames)).nonzero().flatten().tolist() == [2, 7, 11]


def test_masked_entries_count_as_missing():
    frames = np.ma.array(Rotation.random(4, 0).as_matrix())
    frames[1, 0, 0] = np.ma.masked
    assert valid_frames(frames).tolist() == [True, False, True, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.mT, r"transposed: pass frames\.mT"),
        (lambda x: x.movedim(0, -1), r"frames\.movedim\(-1, 0\)"),
        (lambda x: x[0], r"one observation, pass frames\[None\]"),
        (lambda x: x[:1], "only one observation"),
        (lambda x: x[:0], "empty"),
        (lambda x: x[None], "first axis"),
        (lambda x: 2 * x, r"10 of the 10 .*7, …\)\. Correct them\.$"),
    ],
)
def test_wrong_layouts_name_their_remedy(change, message):
    with pytest.raises(ValueError, match=message):
        read_frames(change(uniform_frames(10, 3, 2)), drop_invalid=True)
