/* The functions behind the rows of commands.c. */
#pragma once

#include "daemon/control/call.h"

void control_admin(struct call *call); /* The row's variant is an `enum admin_verb`. */
void control_advise(struct call *call);
void control_connect(struct call *call);
void control_disconnect(struct call *call);
void control_list(struct call *call);
void control_move_status(struct call *call);
void control_stats(struct call *call);
void control_trace(struct call *call);
void control_keeper_channel(struct call *call);

struct volume;

json_t *move_to_json(const struct volume *volume);
