/* Reads a UPF file's numbers with the C library, which is several times as fast as Python. markup.py reads the rest. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

const int ksafbb_interface = 1;

/* Read decimal numbers between white space into `out`. Return their count, or -1 if the text holds anything else. */
int64_t ksafbb_read_numbers(const char *text, int64_t length, double *out) {
    const char *const white = " \t\r\n";
    if ((int64_t)strspn(text, "0123456789.+-eE \t\r\n") != length) return -1;
    int64_t count = 0;
    for (char *end; *(text += strspn(text, white)); text = end) {
        const double value = strtod(text, &end);
        if (end == text || (*end && !strchr(white, *end))) return -1;
        out[count++] = value;
    }
    return count;
}
