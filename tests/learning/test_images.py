import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from latentda.learning.images import ImageLayout


@given(st.integers(1, 12), st.integers(5, 12), st.integers(1, 4), st.integers(0, 99))
def test_a_crop_and_its_entries_give_a_window_of_the_whole_image(rows, columns, most, seed):
    rng = np.random.default_rng(seed)
    mask = torch.from_numpy(rng.random((2, rows, columns)) < 0.7)
    whole, state = ImageLayout(mask, (True, True)), 1 + np.arange(int(mask.sum()))[None]
    crop, entries = whole.crop(most, rng)
    entries = slice(None) if entries is None else entries
    image = crop.images(state[:, entries])[0].numpy()
    windows = np.lib.stride_tricks.sliding_window_view(whole.images(state)[0].numpy(), image.shape)
    assert image.any() and (windows == image).all((-3, -2, -1)).any()
    most = most**2 if rows == 1 else most
    assert image.shape == (2, min(rows, most), min(columns, most)) and crop.wraps == (rows <= most, columns <= most)
