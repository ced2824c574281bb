"""A basket's file. Each asset has a model and may have a market: either what its own file would
hold, or the name of such a file."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.storage import Embedded, document, opened_document
from gpu_rbergomi.models.files import model_file
from gpu_rbergomi.models.volterra import Model, load_model
from gpu_rbergomi.products.market import Market, market_file

FORMAT = "gpu-rbergomi basket"

Part = TypeVar("Part")


def basket_file(
    models: Mapping[str, Model],
    markets: Mapping[str, Market],
    correlation: Floats,
    vol_correlation: Floats | None,
) -> bytes:
    assets = {name: {"model": json.loads(model_file(model))} for name, model in models.items()}
    for name, market in markets.items():
        assets[name]["market"] = json.loads(market_file(market))
    # A list, as the matrices follow its order, and many tools sort the keys of an object.
    content = {"assets": [{"name": name, **parts} for name, parts in assets.items()]}
    content["correlation"] = correlation.tolist()
    if vol_correlation is not None:
        content["vol_correlation"] = vol_correlation.tolist()
    return document(FORMAT, 1, content)


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[dict[str, Any], dict[str, Market]]]:
    """The arguments of a `Basket`, and the markets. An `InputError` within the block names the
    file."""
    matrices = ["correlation", "vol_correlation"]
    with opened_document(path, FORMAT, {1: ["assets"]}, matrices) as content:
        models = {}
        markets = {}
        folder = Path(path).parent
        assets: list[Any] = content["assets"] if isinstance(content["assets"], list) else [None]
        for asset in assets:
            keys = set(asset) - {"market"} if isinstance(asset, dict) else set()
            if keys != {"name", "model"} or not isinstance(name := asset["name"], str):
                raise InputError(
                    "assets must be a list, in which each has a name and a model, and may have a "
                    "market."
                )
            if name in models:
                raise InputError(f"the asset {name} is there twice.")
            models[name] = _part(load_model, asset["model"], f"the model of {name}", folder)
            if asset.get("market") is not None:
                markets[name] = _part(Market.load, asset["market"], f"the market of {name}", folder)
        yield {"models": models, **{name: content.get(name) for name in matrices}}, markets


def _part(load: Callable[[Any], Part], given: object, title: str, folder: Path) -> Part:
    return load(folder / given if isinstance(given, str) else Embedded(title, given))
