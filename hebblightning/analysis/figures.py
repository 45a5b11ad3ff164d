"""Pictures of filters and images."""

import io
import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from hebblightning.analysis.selectivity import GROUPS, sees_pixels, selectivity
from hebblightning.filters import Block, FilterBank

CELL, CAPTION, MOST = 32, 24, 1600


def tile(images: Tensor, columns: int) -> Image.Image:
    """(n, C, h, w) values from 0 to 1, enlarged to about `CELL` pixels each, in a grid."""
    images = F.interpolate(
        images.expand(-1, 3, -1, -1), scale_factor=max(CELL // images.shape[-1], 1)
    )
    images = F.pad(images, (1, 1, 1, 1, 0, 0, 0, -len(images) % columns), value=1.0)
    grid = images.unflatten(0, (-1, columns)).permute(0, 3, 1, 4, 2).flatten(2, 3).flatten(0, 1)
    return Image.fromarray((grid * 255).round().byte().numpy())


def _stretched(block: Block) -> Tensor:
    """Each filter from 0 to 1, as in the paper, which draws a zero weight black."""
    weight = block.weight if sees_pixels(block) else block.weight.mean(1, keepdim=True)
    low, high = weight.amin((1, 2, 3), keepdim=True), weight.amax((1, 2, 3), keepdim=True)
    return ((weight - low) / (high - low).clamp_min(1e-9)).nan_to_num()


def stack(panels: Sequence[tuple[str, Image.Image]]) -> Image.Image:
    """Captioned pictures, one below the other."""
    width = max(320, *(picture.width for _, picture in panels))
    sheet = Image.new(
        "RGB", (width, sum(CAPTION + picture.height for _, picture in panels)), "white"
    )
    top = 0
    for caption, picture in panels:
        ImageDraw.Draw(sheet).text((2, top + 5), caption, "black", ImageFont.load_default(14))
        sheet.paste(picture, (0, top + CAPTION))
        top += CAPTION + picture.height
    return sheet


def draw_bank(bank: FilterBank, grouped: bool = False) -> Image.Image:
    """Each block's filters: in their order, or `grouped` by colour and orientation."""
    panels = []
    columns = min(math.ceil(1.6 * max(len(block.weight) for block in bank.blocks) ** 0.5), 48)
    for number, block in enumerate(bank.blocks):
        shown, title = _stretched(block), f"Block {number}, W={block.window}"
        if not (grouped and sees_pixels(block)):
            title += f", K={len(shown)}" + (f" (the first {MOST})" if len(shown) > MOST else "")
            title += "" if sees_pixels(block) else ", averaged over its channels"
            panels.append((title, tile(shown[:MOST], columns)))
            continue
        found = selectivity(block.weight)
        red, green, blue = block.weight.expand(-1, 3, -1, -1).mean((2, 3)).T
        hue = torch.atan2(3**0.5 * (green - blue), 2 * red - green - blue)
        for group, name in enumerate(GROUPS):
            order = (hue if name == "colour" else found.angle).argsort()
            if len(members := order[found.group[order] == group]):
                panels.append(
                    (f"{title}: {len(members)} {name}", tile(shown[members[:MOST]], columns))
                )
    return stack(panels)


def png(picture: Image.Image) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, "PNG")
    return buffer.getvalue()
