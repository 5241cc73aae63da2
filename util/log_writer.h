/*
 * Keeps a server going while nobody reads its standard error. A thread does the writing, since
 * O_NONBLOCK would also change the descriptor for the parent, and does not work on a file. While
 * the thread is held up, lines wait in a queue. A full queue drops its oldest, and the log later
 * says how many.
 */
#pragma once

#include "util/base.h"

#define LOG_LINE_BYTES 4096 /* A pipe takes this much in one piece. */

/* Without this, or if there is no thread to be had, callers write their lines themselves. */
void log_writer_start(void);

/* From any thread. The line ends in its only newline, and is shorter than LOG_LINE_BYTES. */
void log_writer_put(const char *line);

/* Before exiting: wait for the queue to empty, unless the reader has stopped. */
void log_writer_drain(void);
