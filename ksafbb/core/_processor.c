/* Tells libraries.py which builds of the kernels this processor and its operating system can run. */

/* Return the place of the widest instruction set in INSTRUCTION_SETS. The features are those of setup.py's flags. */
int ksafbb_widest_instructions(void) {
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512dq") || !__builtin_cpu_supports("avx512vl")) return 1;
    return 2;
#else
    return 0;
#endif
}
