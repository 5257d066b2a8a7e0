"""GPyTorch's own test case, with inputs of the width that each kernel reads."""

import unittest

import torch
from gpytorch.test import base_kernel_test_case

from mmkernel import kernels


class Conformance(base_kernel_test_case.BaseKernelTestCase):
    options = {}  # noqa: RUF012

    def create_kernel_no_ard(self, **kwargs):
        return self.kernel(**self.options, **kwargs)

    def data(self, *shape, width=None):
        width = width or len(self.kernel.column_names)
        return torch.randint(0, 3, (*shape, width), generator=torch.Generator().manual_seed(0)).float()

    def create_data_no_batch(self):
        return self.data(50)

    def create_data_single_batch(self):
        return self.data(2, 3)

    def create_data_double_batch(self):
        return self.data(3, 2, 50)

    # The stock versions of these two pick four and six columns.
    def test_active_dims_list(self):
        self.check_active_dims([8, 0, 2, 6, 4][: len(self.kernel.column_names)])

    def test_active_dims_range(self):
        self.check_active_dims(range(3, 3 + len(self.kernel.column_names)))

    def check_active_dims(self, dims):
        x = self.data(50, width=10)
        picked = self.create_kernel_no_ard(active_dims=dims)(x).to_dense()
        self.assertAllClose(picked, self.create_kernel_no_ard()(x[:, list(dims)]).to_dense())


class TestMmWave(Conformance, unittest.TestCase):
    kernel = kernels.MmWaveKernel


class TestTapered(TestMmWave):
    options = {"angle": "tapered"}  # noqa: RUF012


class TestStation(Conformance, unittest.TestCase):
    kernel = kernels.StationKernel


class TestAngle(Conformance, unittest.TestCase):
    kernel = kernels.AngleKernel


class TestDistance(Conformance, unittest.TestCase):
    kernel = kernels.DistanceKernel


class TestDoppler(Conformance, unittest.TestCase):
    kernel = kernels.DopplerKernel


class TestCount(Conformance, unittest.TestCase):
    kernel = kernels.CountKernel
