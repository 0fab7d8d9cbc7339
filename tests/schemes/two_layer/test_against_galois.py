"""The fields and both codes, with galois as the independent answer."""

import functools
import itertools

import galois
import numpy as np
import pytest

from gpu_sparse._schemes.two_layer.codes.extension_field import ExtensionField
from gpu_sparse._schemes.two_layer.codes.field import field
from gpu_sparse._schemes.two_layer.codes.parvaresh_vardy import ParvareshVardy
from gpu_sparse._schemes.two_layer.codes.polynomials import IRREDUCIBLE, MODULI
from gpu_sparse._schemes.two_layer.codes.reed_solomon import ReedSolomon

pytestmark = pytest.mark.xdist_group("galois")  # so that one worker compiles it, not each


@functools.cache
def oracle(bits):
    return galois.GF(2**bits, irreducible_poly=MODULI[bits])


@functools.cache
def galois_code(redundancy):
    return galois.ReedSolomon(127, 127 - redundancy, field=oracle(7))


def modulus(degree):
    return galois.Poly([*ExtensionField(degree).modulus, 1], field=oracle(16), order="asc")


def test_small_field_products_exhaustively():
    a, b = np.divmod(np.arange(128 * 128), 128)
    assert (field(7).multiply(a, b) == oracle(7)(a) * oracle(7)(b)).all()


def test_large_field_products_and_every_inverse():
    a = np.arange(2**16)
    b = np.random.default_rng(0).permutation(a)
    assert (field(16).multiply(a, b) == oracle(16)(a) * oracle(16)(b)).all()
    assert (field(16).power(a[1:], -1) == oracle(16)(a[1:]) ** -1).all()


def test_the_table_covers_every_key_width_with_irreducible_polynomials():
    assert sorted(IRREDUCIBLE) == list(range(2, 34))
    assert all(modulus(degree).is_irreducible() for degree in (2, 3, 4, 8, 16, 33))


@pytest.mark.parametrize(("length", "symbols"), [(14, 8), (6, 2), (64, 36)])
def test_inner_encoding_matches_galois(length, symbols):
    messages = np.random.default_rng(0).integers(0, 128, (50, symbols))
    expected = galois_code(length - symbols).encode(oracle(7)(messages))
    assert (ReedSolomon(length, symbols).encode(messages) == expected).all()


@pytest.mark.parametrize("errors", range(6))
def test_inner_decoding_matches_galois_within_and_beyond_its_radius(errors):
    rng, code = np.random.default_rng(errors), ReedSolomon(14, 8)
    words = code.encode(rng.integers(0, 128, (200, 8)))
    for word in words:
        word[rng.choice(14, errors, replace=False)] ^= rng.integers(1, 128, errors, np.uint8)
    expected, fixed = galois_code(6).decode(oracle(7)(words), errors=True)
    messages, decoded = code.decode(words, np.zeros((200, 0), int), 3)
    assert (decoded == (fixed >= 0)).all()
    assert decoded.all() == (errors <= 3)
    assert (messages[decoded] == expected[decoded]).all()


@pytest.mark.parametrize(("erasures", "errors"), [(6, 0), (4, 1), (2, 2)])
def test_every_pattern_of_errors_and_erasures_is_corrected(erasures, errors):
    patterns = np.array(
        [
            [*erased, *wrong]
            for erased in itertools.combinations(range(14), erasures)
            for wrong in itertools.combinations(sorted(set(range(14)) - set(erased)), errors)
        ]
    )
    rng = np.random.default_rng(0)
    messages = rng.integers(0, 128, (len(patterns), 8))
    words = np.array(galois_code(6).encode(oracle(7)(messages)), np.uint8)
    words[np.arange(len(words))[:, None], patterns] ^= rng.integers(
        1, 128, patterns.shape, np.uint8
    )
    found, decoded = ReedSolomon(14, 8).decode(words, patterns[:, :erasures], errors)
    assert decoded.all() and (found == messages).all()


@pytest.mark.parametrize(("size", "m", "h"), [(2, 2, 2), (4, 3, 2), (8, 2, 4)])
def test_outer_encoding_is_the_papers(size, m, h):
    coefficients = np.random.default_rng(0).integers(0, 2**16, (3, size))
    symbols = ParvareshVardy(size, m, h, 6).encode(coefficients)
    points = oracle(16)(np.arange(1, 7))
    for row, found in zip(coefficients, symbols, strict=True):
        f = galois.Poly(row, field=oracle(16), order="asc")
        for i in range(m):
            assert (pow(f, h**i, modulus(size))(points) == found[:, i]).all()


@pytest.mark.parametrize("degree", [2, 5])
def test_roots_in_the_extension_field(degree):
    a, b = np.random.default_rng(0).integers(1, 2**16, (2, degree))
    first, second = (galois.Poly(c, field=oracle(16), order="asc") for c in (a, b))
    terms = [first * second % modulus(degree), first + second, galois.Poly.One(oracle(16))]
    polynomial = np.array([term.coefficients(degree, order="asc") for term in terms], np.uint16)
    assert sorted(ExtensionField(degree).roots(polynomial).tolist()) == sorted([[*a], [*b]])
