/* Times each step of an exported controller along a recorded loop. */
#include <stddef.h>
#include <time.h>

#include "controller.h"

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

/* Lowers each entry of `least` to that step's seconds, if they are fewer. */
void run(const double *y, double *u, double *least, long periods)
{
    static controller_state state;
    controller_reset(&state);
    for (long k = 0; k < periods; k++) {
        const double began = now();
        controller_step(&state, y + k * CONTROLLER_MEASUREMENTS, NULL, u + k * CONTROLLER_INPUTS);
        const double took = now() - began;
        if (took < least[k]) least[k] = took;
    }
}
