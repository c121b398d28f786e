"""The codes and signs of currencies."""

import re
import unicodedata

# The codes are listed, because taking any three letters for one would let "Jan 20" and "3 Mio"
# pass for the amounts 20 and 3.
_CODES = """
    AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BRL BSD BTN BWP BYN
    BZD CAD CDF CHF CLP CNY COP CRC CUP CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD FKP GBP GEL GHS
    GIP GMD GNF GTQ GYD HKD HNL HRK HTG HUF IDR ILS INR IQD IRR ISK JMD JOD JPY KES KGS KHR KMF KPW
    KRW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL MGA MKD MMK MNT MOP MRU MUR MVR MWK MXN MYR MZN
    NAD NGN NIO NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PYG QAR RMB RON RSD RUB RWF SAR SBD SCR SDG
    SEK SGD SHP SLE SOS SRD SSP STN SVC SYP SZL THB TJS TMT TND TOP TRY TTD TWD TZS UAH UGX USD UYU
    UZS VES VND VUV WST XAF XCD XCG XOF XPF YER ZAR ZMW ZWG
"""
CODES = frozenset(_CODES.split())
_DOLLAR_CODES = " ".join(code for code in CODES if code.endswith("D"))
# Each sign, in lower case and with no full stop, and the currencies that it may stand for.
_SIGNS = {
    "$": f"{_DOLLAR_CODES} ARS BRL CLP COP CUP DOP MOP MXN NIO UYU",
    "us$": "USD",
    "r$": "BRL",
    "€": "EUR",
    "euro": "EUR",
    "euros": "EUR",
    "£": "GBP EGP FKP GIP LBP SHP SSP SYP",
    "¥": "JPY CNY RMB",
    "円": "JPY",
    "元": "CNY RMB TWD HKD",
    "₩": "KRW",
    "원": "KRW",
    "₹": "INR",
    "rs": "INR LKR MUR NPR PKR SCR",
    "₽": "RUB",
    "руб": "RUB BYN",
    "р": "RUB BYN",
    "₴": "UAH",
    "грн": "UAH",
    "₸": "KZT",
    "тг": "KZT",
    "₺": "TRY",
    "tl": "TRY",
    "₫": "VND",
    "đ": "VND",
    "฿": "THB",
    "₪": "ILS",
    "₱": "PHP",
    "₦": "NGN",
    "rp": "IDR",
    "rm": "MYR",
    "r": "ZAR",
    "s/": "PEN",
    "ksh": "KES",
    "tk": "BDT",
    "৳": "BDT",
    "dhs": "AED MAD",
    "د.إ": "AED",
    "ر.س": "SAR",
    "kr": "DKK ISK NOK SEK",
    "zł": "PLN",
    "kč": "CZK",
    "ft": "HUF",
    "fr": "CHF XAF XOF XPF",
    "sfr": "CHF",
    "lei": "RON MDL",
    "лв": "BGN",
}
SMALL_UNITS = frozenset({"COP", "IDR", "IQD", "IRR", "KRW", "LAK", "LBP", "PYG", "UZS", "VND"})
"""Currencies in which one click may cost tens of thousands."""

_SIGN_PATTERN = "|".join(map(re.escape, sorted(_SIGNS, key=len, reverse=True)))
PATTERN = (
    rf"[A-Z]{{0,3}}[$¢£¤¥\u20a0-\u20c0]|(?=[A-Z]{{3}})(?:{'|'.join(sorted(CODES))})"
    rf"|(?u:{_SIGN_PATTERN})\.?"
)
"""A regular expression for any code or sign. Compile it to ignore case."""


def codes_of(sign: str) -> frozenset[str]:
    """Return the currencies that a code or sign may stand for: all of them, if it is unknown."""
    key = _sign_key(sign)
    if key.upper() in CODES:
        return frozenset([key.upper()])
    known = _SIGNS.get(key) or (_SIGNS["$"] if key.endswith("$") else None)
    return frozenset(known.split()) if known else CODES


def agree(sign: str, other: str) -> bool:
    """Whether two cells of one column can be in the same currency: `Rs.` and `INR`, say."""
    if _sign_key(sign) == _sign_key(other):
        return True
    ours, theirs = codes_of(sign), codes_of(other)
    # A column that has both $ and CA$ tells them apart on purpose.
    return "$" not in sign + other and CODES not in (ours, theirs) and bool(ours & theirs)


def _sign_key(sign: str) -> str:
    """Return a sign as `_SIGNS` spells it."""
    return unicodedata.normalize("NFKC", sign).strip().rstrip(".").lower()
