/* Calls an exported law on many states. The law is in another unit, so it is not inlined. */
#include "law.h"

void run(const double *x, double *u, long count, long repeats)
{
    for (long round = 0; round < repeats; round++)
        for (long k = 0; k < count; k++) law(x + k * LAW_STATES, u + k * LAW_INPUTS);
}
