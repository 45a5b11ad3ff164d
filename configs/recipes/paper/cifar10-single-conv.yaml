# hebblightning run paper/cifar10-single-conv
description: The one-block baseline, whose CPU recipe has the appendix's settings already
extends: cifar10-single-conv
