"""Run by `make test-all`, which fetches PyTorch for these tests alone."""

import re

import numpy as np
import pytest
import torch

import gpu_rbergomi as rb
from gpu_rbergomi.autograd import implied_vol
from tests.support import ROOT, assert_prints

MODEL = rb.RoughBergomi(0.1, 1.9, -0.8, rb.ForwardVariance([0.3, 1], [0.04, 0.05]))
# PyTorch's own forward mode and compiler use parts of it that are deprecated.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")

TERMS = {"maturity": [[0.1], [0.4], [1]], "log_strike": [-0.15, -0.05, 0, 0.08], "paths": 2048}


def leaf(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def test_gradients_are_the_jacobians(backend):
    eta, xi, weights = leaf(1.9), leaf([0.04, 0.05]), np.arange(12.0).reshape(3, 4)
    vols = implied_vol(MODEL, eta=eta, xi_segments=xi, backend=backend, **TERMS)
    (vols * torch.tensor(weights)).sum().backward()
    found = rb.jacobian(MODEL, backend=backend, **TERMS)
    np.testing.assert_array_equal(vols.detach(), found.implied_vol)
    wanted = np.tensordot(weights, found.jacobian)
    np.testing.assert_allclose([eta.grad, *xi.grad], wanted[[1, 3, 4]])


def test_many_models_may_share_a_tensor(native):
    hurst, rho = leaf([0.1, 0.25, 0.5], torch.float32), leaf(-0.5, torch.float32)
    flat = leaf([0.04, 0.05, 0.06])
    vols = implied_vol(MODEL, hurst=hurst, rho=rho, xi=flat, eta=1.0, **TERMS)
    assert (vols.shape, vols.dtype) == ((3, 3, 4), torch.float32)
    vols.sum().backward()
    models = rb.Models(MODEL, hurst=hurst.tolist(), rho=-0.5, xi=flat.tolist(), eta=1)
    wanted = rb.jacobian(models, **TERMS).jacobian.sum(axis=(1, 2))
    np.testing.assert_allclose(torch.stack([hurst.grad, flat.grad]).T, wanted[:, [0, 3]], 1e-5)
    assert rho.grad.item() == pytest.approx(wanted[:, 2].sum(), rel=1e-5)


@pytest.mark.parametrize("weights", [[0.6, 0.4], [0.5, 0.2, 0.3]])
def test_shares_that_move_together_are_not_counted_twice(native, weights):
    mixed = rb.MixedLognormal([0.5, 2.5, 1][: len(weights)], weights)
    model = rb.VolterraModel(rb.PowerKernel(0.3), mixed, -0.8, 0.04)

    def total(x):
        shares = {"share_0": weights[0] + x, "share_1": weights[1] - x}
        return implied_vol(model, **shares, **TERMS | {"paths": 2**15}).sum()

    total(x := leaf(0.0)).backward()
    assert x.grad.item() == pytest.approx((total(0.02) - total(-0.02)).item() / 0.04, rel=0.05)


def test_a_vol_with_no_value_warns_and_can_be_left_out(native):
    with pytest.warns(rb.ModelWarning, match="in 1 vol"):
        vols = implied_vol(MODEL, 0.01, log_strike=[0, 30], eta=(eta := leaf(1.9)), paths=1024)
    vols[~vols.isnan()].sum().backward()
    assert eta.grad < 0


def test_what_has_no_gradient_is_refused(native):
    with pytest.raises(rb.InputError, match="maturity requires a gradient"):
        implied_vol(MODEL, leaf(1.0), strike=1)
    with pytest.raises(rb.InputError, match="Did you mean 'hurst'"):
        implied_vol(MODEL, 1, strike=1, hurts=leaf(0.1))
    vol = implied_vol(MODEL, 1, strike=1, eta=(eta := leaf(1.9)))
    with pytest.raises(rb.InputError, match="no second derivatives"):
        torch.autograd.grad(vol, eta, create_graph=True)[0].backward()


def test_gradient_descent_recovers_a_model(native):
    wanted = implied_vol(MODEL, **TERMS)
    scales = torch.tensor([0.3, 2, 0.5, 0.02, 0.02])
    x = (torch.tensor([0.25, 1.2, -0.5, 0.06, 0.03]) / scales).requires_grad_()
    optimiser = torch.optim.Adam([x], lr=0.04, betas=(0.9, 0.98))
    for _ in range(400):
        hurst, eta, rho, *_ = values = x * scales
        given = {"hurst": hurst.clamp(0.01), "eta": eta, "rho": rho.clamp(-1)}
        given["xi_segments"] = values[3:]
        optimiser.zero_grad()
        (implied_vol(MODEL, **given, **TERMS) - wanted).square().sum().backward()
        optimiser.step()
    np.testing.assert_allclose((x * scales).detach(), [0.1, 1.9, -0.8, 0.04, 0.05], rtol=0.05)


def test_the_manuals_examples_print_what_is_shown(native, capsys):
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/**/*.md"))
    examples = re.findall(r"^```py\n(.*?)^```\n\n```text\n(.*?)^```", pages, re.M | re.S)
    examples = [(code, shown) for code, shown in examples if "import torch" in code]
    assert len(examples) > 1
    for code, shown in examples:
        exec(code, {})
        assert_prints(capsys.readouterr().out, shown)


def test_a_plan_may_stand_for_the_options(native):
    plan, eta = rb.prepare(MODEL, **TERMS), leaf(1.5)
    vols = implied_vol(MODEL, plan, eta=eta)
    vols.sum().backward()
    found = plan.jacobian(MODEL.with_parameter("eta", 1.5))
    np.testing.assert_array_equal(vols.detach(), found.implied_vol)
    np.testing.assert_allclose(eta.grad, found.jacobian[..., 1].sum())
    with pytest.raises(rb.InputError, match="paths cannot be used with a plan"):
        implied_vol(MODEL, plan, eta=eta, paths=64)


def forward_mode(function, x):
    return torch.autograd.functional.jacobian(function, x, vectorize=True, strategy="forward-mode")


def by_columns(jvp):
    units = torch.eye(4).double()
    return lambda f, x: torch.stack([jvp(f, (x,), (unit,))[1] for unit in units], dim=-1)


MODES = {
    "forward": forward_mode,
    "vectorised": lambda f, x: torch.autograd.functional.jacobian(f, x, vectorize=True),
    "jacrev": lambda f, x: torch.func.jacrev(f)(x),
    "jacfwd": lambda f, x: torch.func.jacfwd(f)(x),
    "jvp": by_columns(torch.func.jvp),
    "jvp by going back twice": by_columns(torch.autograd.functional.jvp),
    "compiled": lambda f, x: torch.autograd.functional.jacobian(
        torch.compile(f, backend="eager"), x
    ),
}
POINT = torch.tensor([0.1, 1.9, 0.04, 0.05], dtype=torch.float64)


def surface_of(plan):
    return lambda x: 2 * implied_vol(MODEL, plan, hurst=x[0], eta=x[1], xi_segments=[x[2], x[3]])


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # which the compiler hides by itself
@pytest.mark.parametrize("mode", MODES)
def test_every_mode_gives_the_jacobian(native, mode):
    plan = rb.prepare(MODEL, **TERMS)
    wanted = 2 * plan.jacobian(MODEL).jacobian[..., [0, 1, 3, 4]]
    np.testing.assert_allclose(MODES[mode](surface_of(plan), POINT), wanted, atol=1e-12)


@pytest.mark.parametrize("of", [lambda f: f, torch.func.jacrev, torch.func.jacfwd])
def test_vmap_gives_what_a_loop_does(native, of):
    plan, points = rb.prepare(MODEL, **TERMS, dtype="float64"), torch.stack([POINT, 1.1 * POINT])

    def two_models(x):
        return implied_vol(MODEL, plan, hurst=x[0], eta=POINT[1], xi_flat=x[2:])

    for function in of(surface_of(plan)), of(two_models):
        wanted = torch.stack([function(each) for each in points])
        np.testing.assert_allclose(torch.vmap(function)(points), wanted, atol=1e-8)

    def loss(x):
        return torch.vmap(two_models)(x).sum()

    wanted = [torch.func.grad(lambda x: two_models(x).sum())(each) for each in points]
    for mode in torch.func.grad, torch.func.jacfwd:
        np.testing.assert_allclose(mode(loss)(points), torch.stack(wanted), atol=1e-7)


@pytest.mark.parametrize("mode", [forward_mode, MODES["jacfwd"], lambda f, x: torch.vmap(f)(x)])
def test_no_mode_passes_over_a_strike_in_silence(native, mode):
    with pytest.raises(rb.InputError, match="strike"):
        mode(lambda k: implied_vol(MODEL, 1, strike=k), torch.ones(2))


def test_a_tensor_may_hold_the_strikes_under_a_transform(native):
    def total(eta, strike):
        return implied_vol(MODEL, 1, strike=strike, eta=eta, paths=1024).sum()

    found = torch.func.grad(total)(POINT[1], torch.ones(2))
    assert found == torch.func.grad(lambda eta: total(eta, [1, 1]))(POINT[1]) < 0


def test_an_xi_that_could_be_a_curve_or_a_batch_warns(native):
    with pytest.warns(rb.AssumptionWarning, match="name it xi_flat"):
        as_curve = implied_vol(MODEL, xi=POINT[2:], **TERMS)
    assert torch.equal(as_curve, implied_vol(MODEL, xi_segments=POINT[2:], **TERMS))
    wanted = rb.price(rb.Models(MODEL, xi=[0.04, 0.05]), **TERMS).implied_vol
    np.testing.assert_array_equal(implied_vol(MODEL, xi_flat=POINT[2:], **TERMS), wanted)


def test_an_empty_tensor_gives_no_vols(native):
    vols = implied_vol(MODEL, eta=(eta := leaf([])), rho=(rho := leaf(-0.5)), **TERMS)
    vols.sum().backward()
    assert (vols.shape, eta.grad.shape, rho.grad) == ((0, 3, 4), (0,), 0)


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_inputs_that_are_in_doubt_are_refused(native):
    masked = torch.masked.masked_tensor(POINT[:2], torch.tensor([True, False]))
    for given, words in (
        ({"eta": masked}, "MaskedTensor"),
        ({"eta": [POINT[0], POINT]}, "different shapes"),
        ({"xi_segments": POINT}, "each of the 2 segments"),
        ({"xi_flat": POINT, "xi": 0.04}, "only one may be"),
        ({"xi_flat": POINT, "eta": POINT[:1]}, "as many of each"),
    ):
        with pytest.raises(rb.InputError, match=words):
            implied_vol(MODEL, **given, **TERMS)


def test_it_takes_the_instruments_prices_with_no_copy(native):
    paths = rb.simulate(MODEL, dates=[0.5, 1], paths=64, instruments=rb.European(1, 1))
    assert torch.from_dlpack(paths.instruments).data_ptr() == paths.instruments.ctypes.data
