/* The `move-status` command: a container's present move, or else its last. */
#include "daemon/control/commands.h"
#include "daemon/control/session.h"

static json_t *unreadable_to_json(const struct move_report *move)
{
	json_t *ranges = json_array();

	for (unsigned i = 0; i < move->unreadable_count; i++)
		ranges = json_with_item(ranges,
					json_pack("{sI sI}", "offset_bytes",
						  (json_int_t)move->unreadable[i].offset_bytes,
						  "length_bytes",
						  (json_int_t)move->unreadable[i].length_bytes));
	return ranges;
}

json_t *move_to_json(const struct volume *volume)
{
	const struct move_report *move = &volume->move;
	uint64_t size_bytes = volume->container->map.size_bytes;
	uint64_t moved_bytes = move->phase == MOVE_DONE ? size_bytes : 0;

	if (move->phase == MOVE_RUNNING)
		moved_bytes = volume_moved_bytes(volume);
	return json_pack("{ss so sI sI sI so sI so so}", "state", move_phase_name(move->phase),
			 "backend", json_text(move->phase == MOVE_NONE ? NULL : move->backend),
			 "moved_bytes", (json_int_t)moved_bytes, "size_bytes",
			 (json_int_t)size_bytes, "rate_bytes_per_s",
			 (json_int_t)move->rate_bytes_per_s, "error",
			 json_text(move->phase == MOVE_FAILED ? move->failure.message : NULL),
			 "unreadable_bytes", (json_int_t)move->unreadable_bytes, "unreadable",
			 unreadable_to_json(move), "old_copy",
			 json_text(*move->old_copy.message ? move->old_copy.message : NULL));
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
