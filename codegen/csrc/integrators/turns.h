/* Moving steadily turning angles on without a sine or a cosine. See `turn` in stage.h. */
#ifndef OPTIHOLD_TURNS_H
#define OPTIHOLD_TURNS_H

#include "plant.h"

INLINE void advance_turns(turn *turns)
{
    UNROLL(4) for (int k = 0; k < TURNS; k++) {
        const turn it = turns[k];
        turns[k].sine += it.step_sine * it.cosine - it.step_versine * it.sine;
        turns[k].cosine -= it.step_sine * it.sine + it.step_versine * it.cosine;
    }
}

#endif
