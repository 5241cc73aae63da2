/* Keeping in step with udev, which opens each device that changes. Harmless without udev. */
#pragma once

/* Have it run its rules on /dev/nbdN again. */
void udev_trigger(int index);

/* Wait, for a bounded time, until it has made its links and closed the devices. */
void udev_settle(void);
