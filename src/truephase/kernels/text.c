/* Text tables: lines to cells, cells to numbers, and numbers to cells. Offsets are Arrow's. */
#include "call.h"

static const f8 POWERS[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                            1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
#define EXACT_DIGITS 15 /* A double holds these, and those powers, so their quotient rounds once. */
#define MOST_DECIMALS 9

KERNEL(count_marks) {
    const u1 *text = IN(u1, "b"), delimiter = (u1)INTEGER;
    SIZE('k') = 5;
    i8 *counts = OUT(i8, "k");
    READY;
    i8 size = SIZE('b');
    i4 lines = size > 0, gaps = 0, quotes = 0, worded = size && text[0] > '9', odd = 0;
    EACH(k, size) {
        u1 own = text[k];
        gaps += own == delimiter, quotes += own == '"', odd += (own == 0) | (own == 0x1a) | (own > 127);
    }
    EACH(k, size - 1) {
        u1 ends = text[k] == '\n', next = text[k + 1];
        lines += ends, worded += ends & (next > '9'), odd += (text[k] == '\r') & (next != '\n');
    }
    counts[0] = lines, counts[1] = gaps, counts[2] = quotes, counts[3] = worded, counts[4] = odd;
}

KERNEL(split_cells) {
    const u1 *text = IN(u1, "b"), delimiter = (u1)INTEGER;
    const i8 rows = INTEGER, width = INTEGER, *columns = INDICES("c", 0, width);
    i8 size = SIZE('b'), needed = 0, bytes = 0, row = 0;
    REQUIRE(rows >= 0 && size < INT32_MAX / 2);
    EACH(c, call->failed ? 0 : SIZE('c')) needed = LARGER(needed, columns[c] + 1);
    SIZE('e') = rows + 1, SIZE('t') = size + 16, SIZE('1') = 1;
    i4 *offsets = OUT(i4, "ce"), *edges = SCRATCH(i4, rows * (needed + 1) + 1), *next = SCRATCH(i4, SIZE('c'));
    u1 *cells = OUT(u1, "t");
    b1 *is_regular = OUT(b1, "1");
    READY;
    *is_regular = 0;
    for (i8 at = 0; at < size && row < rows; row++) {
        const u1 *newline = memchr(text + at, '\n', size - at);
        i8 stop = newline ? newline - text : size, end = stop - (stop > at && text[stop - 1] == '\r');
        i4 *own = edges + row * (needed + 1), found = 1, gaps = 0;
        for (i8 k = at; k < end; k++) gaps += text[k] == delimiter;
        if (gaps != width - 1) return;
        own[0] = (i4)at;
        for (i8 k = at; k < end && found <= needed; k++) own[found] = (i4)k + 1, found += text[k] == delimiter;
        if (needed == width) own[width] = (i4)end + 1;
        at = stop + 1;
    }
    if (row < rows) return;
    EACH(c, SIZE('c')) next[c] = 0;
    EACH(r, rows) EACH(c, SIZE('c')) {
        const i4 *edge = edges + r * (needed + 1) + columns[c];
        next[c] += edge[1] - edge[0] - 1;
    }
    EACH(c, SIZE('c')) bytes += next[c];
    if (bytes > size) return; /* A column was asked for twice. */
    bytes = 0;
    EACH(c, SIZE('c')) {
        EACH(r, rows) {
            const i4 *edge = edges + r * (needed + 1) + columns[c];
            i4 length = edge[1] - edge[0] - 1;
            offsets[c * (rows + 1) + r] = (i4)bytes;
            /* A copy of a fixed size is one instruction, and the next cell covers the excess. */
            if (length <= 16 && edge[0] + 16 <= size) memcpy(cells + bytes, text + edge[0], 16);
            else memcpy(cells + bytes, text + edge[0], length);
            bytes += length;
        }
        offsets[c * (rows + 1) + rows] = (i4)bytes;
    }
    *is_regular = 1;
}

KERNEL(plain_numbers) {
    const i4 *offsets = IN(i4, "e");
    const u1 *text = IN(u1, "b"), mark = (u1)INTEGER;
    SIZE('r') = SIZE('e') - 1, SIZE('1') = 1;
    f8 *values = OUT(f8, "r");
    b1 *are_plain = OUT(b1, "1");
    READY;
    *are_plain = 0;
    EACH(r, SIZE('r')) {
        i8 at = offsets[r], stop = offsets[r + 1], digits = 0, decimals = 0;
        if (at < 0 || stop > SIZE('b') || stop - at > EXACT_DIGITS + 2) return;
        values[r] = NAN;
        if (at >= stop) continue;
        int is_negative = text[at] == '-';
        uint64_t whole = 0;
        for (at += is_negative; at < stop && (u1)(text[at] - '0') < 10; at++, digits++)
            whole = 10 * whole + (text[at] - '0');
        if (at < stop && text[at] == mark)
            for (at++; at < stop && (u1)(text[at] - '0') < 10; at++, decimals++)
                whole = 10 * whole + (text[at] - '0');
        if (at < stop || digits + decimals < 1 || digits + decimals > EXACT_DIGITS) return;
        values[r] = (f8)(i8)whole / POWERS[decimals] * (1 - 2 * is_negative);
    }
    *are_plain = 1;
}

KERNEL(short_decimals) {
    const f8 *values = IN(f8, "r");
    SIZE('e') = SIZE('r') + 1, SIZE('t') = SIZE('r') * (EXACT_DIGITS + 3), SIZE('1') = 1;
    REQUIRE(SIZE('t') < INT32_MAX);
    i4 *offsets = OUT(i4, "e"), size = 0;
    u1 *text = OUT(u1, "t");
    b1 *are_short = OUT(b1, "1");
    READY;
    *are_short = 0;
    EACH(r, SIZE('r')) {
        offsets[r] = size;
        if (isnan(values[r])) continue;
        f8 scaled = rint(fabs(values[r]) * POWERS[MOST_DECIMALS]);
        if (!(scaled < POWERS[EXACT_DIGITS]) || scaled / POWERS[MOST_DECIMALS] != fabs(values[r])) return;
        uint64_t whole = (uint64_t)scaled;
        int decimals = MOST_DECIMALS, count = 0;
        while (decimals > 2 && whole % 1000 == 0) whole /= 1000, decimals -= 3;
        while (decimals && whole % 10 == 0) whole /= 10, decimals--;
        u1 digits[EXACT_DIGITS + 1];
        do digits[count++] = '0' + whole % 10;
        while ((whole /= 10) || count <= decimals);
        if (signbit(values[r])) text[size++] = '-';
        while (count--) {
            text[size++] = digits[count];
            if (count && count == decimals) text[size++] = '.';
        }
    }
    offsets[SIZE('r')] = size;
    *are_short = 1;
}
