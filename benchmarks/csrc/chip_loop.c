/* A controller on QEMU's mps2-an386. It answers each measurement from the host with the input and
 * what the step took. Semihosting is called directly, to keep stdio out of the program's size. */
#include <stddef.h>
#include <stdint.h>

#include "controller.h"

enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18, FOR_READING = 0, FOR_WRITING = 4 };
enum { FINISHED = 0x20026, FAILED = 0x20023 };
enum { TIMER_CONTROL, TIMER_VALUE, TIMER_RELOAD };

#define TIMER ((volatile uint32_t *)0x40000000) /* counts down, at 25 MHz */
#define INSTRUCTIONS_A_TICK 40                  /* with -icount shift=0, each takes 1 ns */
#define PAINT 0xC5A3E1B7u
#define PAINTED_WORDS 32768

extern uint32_t stack_top[];

static controller_state controller;

static int ask_host(int operation, const void *argument)
{
    register int answer __asm__("r0") = operation;
    register const void *given __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(answer) : "r"(given) : "memory");
    return answer;
}

static int call_host(int operation, uintptr_t first, uintptr_t second, uintptr_t third)
{
    return ask_host(operation, (const uintptr_t[]){first, second, third});
}

void board_halt(int has_failed) { ask_host(EXIT, (void *)(has_failed ? FAILED : FINISHED)); }

int main(void)
{
    const int in = call_host(OPEN, (uintptr_t) ":tt", FOR_READING, 3);
    const int out = call_host(OPEN, (uintptr_t) ":tt", FOR_WRITING, 3);
    volatile uint32_t *const bottom = (uint32_t *)((uintptr_t)stack_top - 4 * PAINTED_WORDS);
    volatile uint32_t *word;
    REAL y[CONTROLLER_MEASUREMENTS], u[CONTROLLER_INPUTS];

    __asm__ volatile("mov %0, sp" : "=r"(word));
    while (word > bottom) *--word = PAINT;
    TIMER[TIMER_RELOAD] = UINT32_MAX, TIMER[TIMER_CONTROL] = 1;
    controller_reset(&controller);
    while (call_host(READ, in, (uintptr_t)y, sizeof y) == 0) {
        const uint32_t before = TIMER[TIMER_VALUE];
        const int status = controller_step(&controller, y, NULL, u);
        const uint32_t ticks = before - TIMER[TIMER_VALUE];
        for (word = bottom; *word == PAINT;) word++;
        if (word == bottom) return 1;
        const uint32_t took[] = {status, ticks * INSTRUCTIONS_A_TICK, 4 * (stack_top - word)};
        call_host(WRITE, out, (uintptr_t)u, sizeof u);
        call_host(WRITE, out, (uintptr_t)took, sizeof took);
    }
    return 0;
}
