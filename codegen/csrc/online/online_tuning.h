/* A controller's tuning constants, each with what it trades. Its configuration bounds its work. */
#ifndef OPTIHOLD_ONLINE_TUNING_H
#define OPTIHOLD_ONLINE_TUNING_H

/* ---- Refining the plan. ---- */

/* A step below this size ends a period's iterations: accuracy against time. */
#define SETTLED_STEP (CONSTRAINED ? BY_PRECISION(1e-4, 2e-3) : BY_PRECISION(1e-7, 1e-4))
#define TRUSTED_SIZE 0.02 /* a lone step below it needs no line search: speed, against cycles */
#define SADDLE_ITERATIONS 8 /* left, to leave a saddle: a lower optimum, against a rough plan */
#define STALE_SURPRISE 0.25 /* past it, the multipliers are dropped and the law is asked anew */
#define VOID_SURPRISE 0.7   /* past this in the start alone, a fresh guess beats the plan */
#define EASY_START 4      /* iterations, after which a first plan is not tried against others */
#define BETTER_PLAN 1e-4  /* the share of the cost by which another must beat it */
#define LEAST_APPROACH 1e-3 /* of LQR's own pace: a plan that makes less is reported */
#define STRAY_NOISE 100.0   /* but not within this many times what rounding explains */
#define PLAN_PERIODS 2    /* for which a plan stands in for failed iterations; then feedback does */
/* A cost that counts as none, since its products would underflow. */
#define LEAST_COST BY_PRECISION(1e-100, 1e-16)

/* ---- The quadratic programme under limits ---- */

#define SOLVED_GAP BY_PRECISION(1e-7, 1e-4) /* over the cost: accuracy against sweeps */
#define ROUNDED_GAPS 100.0  /* this many times that will do, if rounding stops it there */
#define SOLVED_RESIDUAL 1e-3 /* the share of the defects that it may leave: the same trade */
#define LEAST_WARM_GAP 1e-4 /* the first gap over the cost: room to move, against sweeps */
#define GAP_OF_DEFECT 0.1   /* and over the squared defect, which tells how far it must move */
#define BLOCKED_LENGTH 0.1  /* a shorter step is blocked */
#define NEAR_PATIENCE 3     /* blocked steps in a row before beginning far off, which is slow */
#define FAR_PATIENCE 8      /* and then before giving up: persistence, against time */
#define WARM_DUAL_SHARE 0.99 /* of its price: the most that a dual begins with */
#define MERIT_WEIGHT 1.5    /* of a violation, over its dual: sure descent, against short steps */
#define GIVEN_WAY 1e-3      /* the share of its scale by which a limit is reported as broken */
#define PROJECTIONS 8       /* onto the limits on inputs alone: exactness against time */
#define PROJECTED BY_PRECISION(1e-9, 1e-6) /* the share of the margin that they may leave */

/* ---- Following the parameters ---- */

#define TARGET_TOLERANCE BY_PRECISION(1e-10, 1e-5) /* a steady state's last step, over its move */
#define TARGET_STALL BY_PRECISION(1e-6, 3e-3)      /* the same where steps no longer shrink */
#define USELESS_ESTIMATES 8 /* before the estimator begins again: patience, against being lost */
#define TILTED_COST BY_PRECISION(1e-6, 1e-3) /* a cost's slope there that means an offset */
#define RICCATI_TOLERANCE 1e-4 /* of S in a sweep: a truer end cost, against more sweeps */
#define RICCATI_PERIODS 32     /* with one sweep each, after the parameters last changed */
#define RICCATI_GROWTH 1e6     /* S beyond this many times the default's cannot be stabilising */

#endif
