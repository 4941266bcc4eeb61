/* The lists of optihold.h and closed_loops.h as tables, which kernels.pyx need not repeat. */
#ifndef OPTIHOLD_REFLECTION_H
#define OPTIHOLD_REFLECTION_H

#include "closed_loops.h"

enum { OH_double, OH_int, OH_uint64_t, OH_array };

/* A member of a struct. A table of them ends with a NULL name. */
typedef struct {
    const char *name;
    size_t offset;
    int type;
    size_t shape[3]; /* of an array; 0 for an axis that is absent */
} oh_field;

#define OH_MOST_FIELDS 32

#define OH_AS_WORD(name) #name " "
#define OH_COST_KIND_NAMES OH_COST_KINDS(OH_AS_WORD)
#define OH_STATUS_NAMES OH_STATUSES(OH_AS_WORD)
#define OH_SUMMARY_NAMES OH_SUMMARY(OH_AS_WORD)
#define OH_LOOP_ENDING_NAMES OH_LOOP_ENDINGS(OH_AS_WORD)
#define OH_LOOP_SUMMARY_NAMES OH_LOOP_SUMMARY(OH_AS_WORD)

#define OH_NUMBER_FIELD(type, name) *to++ = (oh_field){#name, offsetof(OH_STRUCT, name), OH_##type};
#define OH_ARRAY_FIELD(name, ...) \
    *to++ = (oh_field){#name, offsetof(OH_STRUCT, name), OH_array, {__VA_ARGS__}};

#define OH_OUTPUT_FIELD(name, ...) *to++ = (oh_field){#name, 0, OH_array, {__VA_ARGS__}};

static void oh_output_fields(oh_field *to, size_t n, size_t m, size_t steps)
{
    OH_OUTPUT_ARRAYS(OH_OUTPUT_FIELD) to->name = NULL;
}

static void oh_regulator_fields(oh_field *to, size_t n, size_t m, size_t probes)
{
#define OH_STRUCT oh_regulator
    OH_REGULATOR_ARRAYS(OH_ARRAY_FIELD) OH_REGULATOR_NUMBERS(OH_NUMBER_FIELD) to->name = NULL;
#undef OH_STRUCT
}

static void oh_limits_fields(oh_field *to, size_t m, size_t count)
{
#define OH_STRUCT oh_limits
    OH_LIMITS_ARRAYS(OH_ARRAY_FIELD) OH_LIMITS_NUMBERS(OH_NUMBER_FIELD) to->name = NULL;
#undef OH_STRUCT
}

static void oh_options_fields(oh_field *to)
{
#define OH_STRUCT oh_options
    OH_OPTIONS(OH_NUMBER_FIELD) to->name = NULL;
#undef OH_STRUCT
}

static void oh_solution_fields(oh_field *to, size_t n, size_t m, size_t N, size_t limits)
{
#define OH_STRUCT oh_solution
    OH_SOLUTION_ARRAYS(OH_ARRAY_FIELD) to->name = NULL;
#undef OH_STRUCT
}

static void oh_loop_fields(oh_field *to, size_t n, size_t m, size_t s, size_t scheduled,
                           size_t noise_rows, size_t limits)
{
#define OH_STRUCT oh_loop
    OH_LOOP_ARRAYS(OH_ARRAY_FIELD) OH_LOOP_NUMBERS(OH_NUMBER_FIELD) to->name = NULL;
#undef OH_STRUCT
}

#endif
