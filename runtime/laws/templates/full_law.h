
#define ${NAME}_MEMORY $memory
#define ${NAME}_PARAMETERS $count

/* The same, told more. `previous` holds the last ${NAME}_MEMORY inputs, oldest first, each of
 * ${NAME}_INPUTS numbers; it may overlap u. `parameters` holds the ${NAME}_PARAMETERS values listed
 * above; one outside its range counts as the nearer end. NULL stands for what $name() assumes:
 * the equilibrium input, and the default values. */
void ${name}_evaluate(const $real *x, const $real *previous, const $real *parameters, $real *u);

/* 1 if the hard limits can be kept from here, by the design's estimate. 0 if not, if a parameter
 * is outside its range, or if a number is NaN. */
int ${name}_feasible(const $real *x, const $real *previous, const $real *parameters);
