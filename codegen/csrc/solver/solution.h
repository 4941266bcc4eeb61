/* Writing out the best optimum, with its feedback gains. */
#ifndef OPTIHOLD_SOLUTION_H
#define OPTIHOLD_SOLUTION_H

#include "search.h"

/* du/dx of node k: the eliminated rows, solved from the first input to the last. */
RARE void write_gains(const newton *core, int k, const oh_solution *out)
{
    const policy *at = core->riccati.policies + k;
    double *gain = out->gain + (size_t)k * NU * NX;
    double *free_gain = out->gain_unsaturated + (size_t)k * NU * NX;
    for (int j = 0; j < NU; j++) {
        const int side = fixed_side(&core->riccati, k, j);
        /* A saturated input's pivot need not be positive; the equilibrium's stands in. */
        const double inverse = at->inverse_pivot[j] > 0 && at->inverse_pivot[j] < INFINITY
                                   ? at->inverse_pivot[j] : 0.5 / core->problem->metric[NX + j];
        if (side)
            out->u_unsaturated[(size_t)k * NU + j] +=
                side * fabs(core->riccati.bounds[k][j].multiplier) * inverse;
        for (int i = 0; i < NX; i++) {
            double slope = at->row[j][i];
            for (int l = 0; l < j; l++) slope += at->row[j][NX + l] * gain[l * NX + i];
            free_gain[j * NX + i] = -slope * inverse;
            gain[j * NX + i] = side ? 0 : -slope * inverse;
        }
    }
}

/* Linearise at the optimum itself, for the gains and for a residual that is measured. */
OUTLINE void revisit(newton *core, optimum *best)
{
    copy_trajectory(&core->iterate, &best->trajectory);
    core->terminal = best->terminal;
    newton_resume(core, 0, HESSIANS);
    if (!find_step(core, EXACT_HESSIAN)) {
        find_step(core, GAUSS_NEWTON);
        return;
    }
    const double size = measure_direction(core).size;
    if (!(size < LOCAL_SIZE)) return;
    take_step(&core->riccati, core->problem, &core->iterate, 1, &best->trajectory);
    best->residual = size;
}

/* Fill `out`, and return the states' part of the cost. */
OUTLINE double write_solution(newton *core, optimum *best, const oh_solution *out)
{
    const problem *of = core->problem;
    const trajectory *nodes = &best->trajectory;
    const int N = nodes->periods;
    double unused[NX];
    if (!best->is_linear) revisit(core, best);
    memcpy(out->p, nodes->p, (size_t)(N + 1) * sizeof *nodes->p);
    out->cost_to_go[N] = terminal_value(of, &best->terminal, nodes->z[N], unused);
    const double *linear_from = best->is_linear ? core->start : nodes->z[N];
    double state_cost = quadratic_value(of, of->regulator.S_state, linear_from, unused)
                        + best->terminal.state_offset;
    for (int k = N; k >= 0; k--) {
        memcpy(out->x + (size_t)k * NX, k ? nodes->z[k] : core->start, sizeof core->start);
        if (k == N) continue;
        memcpy(out->u + (size_t)k * NU, nodes->z[k] + NX, NU * sizeof(double));
        memcpy(out->u_unsaturated + (size_t)k * NU, nodes->z[k] + NX, NU * sizeof(double));
        if (best->is_linear) {
            out->cost_to_go[k] = linear_value(of, nodes->z[k], unused);
            for (size_t e = 0, first = (size_t)k * NU * NX; e < NU * NX; e++)
                out->gain[first + e] = out->gain_unsaturated[first + e] = -of->regulator.K[e];
        } else {
            out->cost_to_go[k] = out->cost_to_go[k + 1] + core->linearisation.outcomes[k].cost;
            state_cost += core->linearisation.outcomes[k].state_cost;
            write_gains(core, k, out);
        }
    }
    out->cost_to_go[0] = best->cost;
    return state_cost;
}

#endif
