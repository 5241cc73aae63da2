/*
 * The rig stands in for the machine, so that a seed gives the same schedule on any: its memory, its
 * entropy and its boot ID are fixed.
 */
#pragma once

/* Before the first run is forked. */
void machine_create(void);
void machine_destroy(void);

void machine_reboot(void);
