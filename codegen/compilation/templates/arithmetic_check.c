/* A program that prints what is wrong with its own arithmetic, and nothing if that is IEEE's.
 *
 * It is built with the user's compiler and flags, which can hide where no macro shows them. The
 * numbers are volatile, so the compiler knows only what its flags let it assume.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

static volatile double one = 1, big = 0x1p60;

/* Comparing bits, because comparing numbers is among the things under test. */
static uint64_t bits(double value)
{
    volatile double stored = value;
    const double loaded = stored;
    uint64_t pattern;
    memcpy(&pattern, &loaded, sizeof pattern);
    return pattern;
}

static double from_bits(uint64_t pattern)
{
    double value;
    memcpy(&value, &pattern, sizeof value);
    volatile double stored = value;
    return stored;
}

static void require(int holds, const char *otherwise)
{
    if (!holds) puts(otherwise);
}

int main(void)
{
    const double a = one, b = big, quarter = a / 4, three = 3 * a;
    const double nan = from_bits(0x7ff8000000000000u), infinity = from_bits(0x7ff0000000000000u);

    require(bits(a * 0.1) == 0x3fb999999999999au, "rounds constants to single precision");
    require(bits((a + b) - b) == 0 && bits((quarter + 0x1.8p52) - 0x1.8p52) == 0,
            "reorders sums or keeps excess precision");
    require(bits(three / 10) == 0x3fd3333333333333u, "replaces divisions by multiplications");
    require(nan != nan && isnan(nan) && bits(nan * 0) << 1 != 0, "assumes that there is no NaN");
    require(isinf(infinity) && !isfinite(infinity), "assumes that there is no infinity");
    require(bits(from_bits(0x0010000000000000u) * quarter) == 0x0004000000000000u
                && bits(from_bits(4) * a) == 4,
            "flushes subnormal numbers to zero");
    return 0;
}
