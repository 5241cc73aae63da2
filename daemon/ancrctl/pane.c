#include "daemon/ancrctl/pane.h"

#define NCURSES_WIDECHAR 1
#include <curses.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

#include "daemon/ancrctl/command.h"
#include "util/text.h"

#define GAP 2
#define TEXT_CHARACTERS 1024
/* A name longer than this gives way to the other columns. */
#define NAME_COLUMNS_BEFORE_OTHERS 16

struct row {
	const json_t *values;
	size_t place;
	bool troubled;
	const char *text;
	double value;
};

static int min_int(int a, int b)
{
	return a < b ? a : b;
}

static int max_int(int a, int b)
{
	return a > b ? a : b;
}

/* What the locale cannot show becomes a question mark. */
static void widen(wchar_t wide[TEXT_CHARACTERS], const char *text)
{
	char printable[TEXT_CHARACTERS];
	const char *next = text_escape(printable, sizeof(printable), text);

	while (*next) {
		int length = mbtowc(wide, next, MB_CUR_MAX);

		if (length < 0 || wcwidth(*wide) < 0)
			*wide = L'?';
		next += max_int(length, 1);
		wide++;
	}
	*wide = L'\0';
}

static int text_width(const char *text)
{
	wchar_t wide[TEXT_CHARACTERS];

	widen(wide, text);
	return wcswidth(wide, TEXT_CHARACTERS);
}

void screen_text(int line, int column, int width, const char *text)
{
	wchar_t wide[TEXT_CHARACTERS];
	int count = 0;

	widen(wide, text);
	width = min_int(width, COLS - column);

	bool cut = wcswidth(wide, TEXT_CHARACTERS) > width;

	for (int used = cut; wide[count] && used + wcwidth(wide[count]) <= width; count++)
		used += wcwidth(wide[count]);
	if (width > 0 && mvaddnwstr(line, column, wide, count) == OK && cut)
		addch('+');
}

/* Trouble first; then text upwards, numbers downwards. */
static int compare_rows(const void *left, const void *right)
{
	const struct row *a = left, *b = right;
	int order = b->troubled - a->troubled;

	if (!order)
		order = strverscmp(a->text, b->text);
	if (!order)
		order = (a->value < b->value) - (a->value > b->value);
	return order ? order : (a->place > b->place) - (a->place < b->place);
}

static bool is_troubled(const json_t *values)
{
	const char *state = text_at(values, "state");

	return (*state && strcmp(state, "ok") != 0) || true_at(values, "latched");
}

static struct row *sort_rows(const struct pane *pane, const json_t *array)
{
	const struct column *column = &pane->columns[pane->sorted_by].column;
	struct row *rows = calloc(json_array_size(array) + 1, sizeof(*rows));
	const json_t *values;
	size_t i;

	if (!rows)
		return NULL;
	json_array_foreach (array, i, values)
		rows[i] = (struct row){
			.values = values,
			.place = i,
			.troubled = is_troubled(values),
			.text = text_at(values, column->key),
			.value = column_value(column, values),
		};
	qsort(rows, json_array_size(array), sizeof(*rows), compare_rows);
	return rows;
}

/* Decide how many columns fit, and return the width of the names. */
static int lay_out(struct pane *pane, const json_t *array)
{
	int wanted = pane->columns[0].width;
	const json_t *values;
	size_t i;

	json_array_foreach (array, i, values)
		wanted = max_int(wanted, text_width(text_at(values, "name")));

	int granted = min_int(wanted, max_int(NAME_COLUMNS_BEFORE_OTHERS, COLS / 5));
	int spare = COLS - granted;
	const struct pane_column *column = pane->columns + 1;

	for (; column->width && GAP + column->width <= spare; column++)
		spare -= GAP + column->width;
	pane->shown_columns = (int)(column - pane->columns);
	return min_int(wanted, granted + spare);
}

/* The headings, if `row` is NULL. */
static void draw_line(const struct pane *pane, const json_t *stats, const json_t *row, int line,
		      int name_width)
{
	int left = 0;

	for (int i = 0; i < pane->shown_columns; i++) {
		const struct column *column = &pane->columns[i].column;
		int width = i ? pane->columns[i].width : name_width;
		struct cell cell = row ? column_text(column, stats, row) : (struct cell){""};
		const char *text = row ? cell.text : column->heading;
		int indent = column_is_text(column) ? 0 : max_int(0, width - text_width(text));

		if (!row && i == pane->sorted_by)
			attron(A_BOLD | A_UNDERLINE);
		screen_text(line, left + indent, width - indent, text);
		if (!row)
			attroff(A_BOLD | A_UNDERLINE);
		left += width + GAP;
	}
}

static void draw_headings(const struct pane *pane, int line, int name_width, bool focused)
{
	attrset(focused ? A_REVERSE : A_REVERSE | A_DIM);
	mvprintw(line, 0, "%*s", COLS, "");
	draw_line(pane, NULL, NULL, line, name_width);
	attrset(A_NORMAL);
}

void pane_draw(struct pane *pane, const json_t *stats, int top, int lines, bool focused)
{
	const json_t *array = json_object_get(stats, pane->key);
	int count = (int)json_array_size(array), name_width = lay_out(pane, array);
	bool scrolls = count >= lines && lines > 2;
	struct row *rows = lines > 0 ? sort_rows(pane, array) : NULL;
	char place[64];

	if (!rows)
		return;
	pane->shown_rows = min_int(count, lines - 1 - scrolls);
	pane->first_row = max_int(0, min_int(pane->first_row, count - pane->shown_rows));
	draw_headings(pane, top, name_width, focused);
	for (int i = 0; i < pane->shown_rows; i++) {
		const struct row *row = &rows[pane->first_row + i];

		attrset(row->troubled ? A_BOLD : A_NORMAL);
		draw_line(pane, stats, row->values, top + 1 + i, name_width);
	}
	attrset(A_NORMAL);
	snprintf(place, sizeof(place), "(%d to %d of %d %s)", pane->first_row + 1,
		 pane->first_row + pane->shown_rows, count, pane->key);
	if (scrolls)
		screen_text(top + lines - 1, 0, COLS, place);
	free(rows);
}

static void sort_by_neighbour(struct pane *pane, int step)
{
	pane->sorted_by = max_int(0, min_int(pane->sorted_by + step, pane->shown_columns - 1));
	pane->first_row = 0;
}

/* The next pane_draw() brings `first_row` back within bounds. */
void pane_press(struct pane *pane, int key)
{
	if (key == KEY_LEFT || key == '<')
		sort_by_neighbour(pane, -1);
	else if (key == KEY_RIGHT || key == '>')
		sort_by_neighbour(pane, 1);
	else if (key == KEY_UP || key == 'k')
		pane->first_row--;
	else if (key == KEY_DOWN || key == 'j')
		pane->first_row++;
	else if (key == KEY_PPAGE)
		pane->first_row -= pane->shown_rows;
	else if (key == KEY_NPAGE || key == ' ')
		pane->first_row += pane->shown_rows;
	else if (key == KEY_HOME)
		pane->first_row = 0;
	else if (key == KEY_END)
		pane->first_row = INT_MAX / 2;
}
