/* From reset to main, on any Cortex-M4F. */
#include <stdint.h>
#include <string.h>

extern char data_in_flash[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];

int main(void);
void board_halt(int has_failed);

#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)

void on_reset(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20; /* The FPU is off at first. */
    __asm__ volatile("dsb\n isb" ::: "memory");
    memcpy(data_start, data_in_flash, (size_t)(data_end - data_start));
    memset(bss_start, 0, (size_t)(bss_end - bss_start));
    board_halt(main());
}

static void on_fault(void) { board_halt(1); }

/* Every fault that is not enabled by itself arrives as a hard fault. */
__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*reset)(void), (*non_maskable)(void), (*hard_fault)(void);
} vectors = {stack_top, on_reset, on_fault, on_fault};
