/* Decides when a started server's work is over: at a signal, or at the end of --run's command. */
#pragma once

#include "daemon/server/server.h"

/* Those that would kill the server, though they report no fault and ask for no stop. */
void supervisor_ignore_signals(void);

/* From now on, a signal to stop waits for supervisor_serve(). */
int supervisor_catch_signals(struct error *error);

/* Run the loop until it is time to stop. Returns the exit status that this alone deserves. */
int supervisor_serve(struct server *server);
