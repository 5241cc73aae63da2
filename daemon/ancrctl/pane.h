/* One sorted, scrolling table of `top`. A narrow terminal shows its first columns only. */
#pragma once

#include "daemon/ancrctl/columns.h"

struct pane_column {
	struct column column;
	int width; /* The first column's is the least; it grows with the names. */
};

struct pane {
	const char *key;		   /* Of its rows in the `stats` reply. */
	const struct pane_column *columns; /* Ends in a zeroed row. */
	int sorted_by;
	int first_row;
	int shown_columns, shown_rows; /* When it was last drawn. */
};

/* Draw the headings at line `top`, and at most `lines` lines in all. */
void pane_draw(struct pane *pane, const json_t *stats, int top, int lines, bool focused);

/* Sort or scroll, if it is a key for that. */
void pane_press(struct pane *pane, int key);

/* Escaped, and cut to `width` columns of the screen. */
void screen_text(int line, int column, int width, const char *text);
