/* The `move-status` command: a container's present move, or else its last. */
#include "daemon/control/commands.h"
#include "daemon/control/session.h"

json_t *move_to_json(const struct volume *volume)
{
	const struct move_report *move = &volume->move;
	uint64_t size_bytes = volume->container->map.size_bytes;
	uint64_t moved_bytes = move->phase == MOVE_DONE ? size_bytes : 0;

	if (move->phase == MOVE_RUNNING)
		moved_bytes = volume_moved_bytes(volume);
	return json_pack("{ss so sI sI sI so}", "state", move_phase_name(move->phase), "backend",
			 json_text(move->phase == MOVE_NONE ? NULL : move->backend), "moved_bytes",
			 (json_int_t)moved_bytes, "size_bytes", (json_int_t)size_bytes,
			 "rate_bytes_per_s", (json_int_t)move->rate_bytes_per_s, "error",
			 json_text(move->phase == MOVE_FAILED ? move->failure.message : NULL));
}

void control_move_status(struct call *call)
{
	const char *name;

	if (!call_unpack(call, "{ss}", "name", &name))
		return;

	const struct volume *volume = server_find_volume(call->server, name);

	if (volume)
		call_reply(call, move_to_json(volume));
	else
		call_fail_no_container(call, name);
}
