/* Any file, read as a trace of whatever format it looks like, gives only requests within limits. */
#include "bench/sim/trace/trace.h"
#include "tests/fuzz/fuzz.h"

#define MAX_REQUESTS 10000 /* A few compressed bytes can hold millions. */

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct fuzz_path path = fuzz_path("trace");
	struct error error = {""};
	struct trace_request request;
	struct source *source;
	int status = 1;

	fuzz_write_file("trace", data, size, size);
	if (trace_open(path.text, NULL, &source, &error))
		return 0;
	for (int i = 0; i < MAX_REQUESTS; i++) {
		status = source->next(source, &request, &error);
		if (status <= 0)
			break;
		assert(request.container < TRACE_MAX_CONTAINERS);
		assert(request.length_bytes <= TRACE_MAX_REQUEST_BYTES);
		assert(range_fits(request.offset_bytes, request.length_bytes, TRACE_MAX_END_BYTES));
	}
	assert(status >= 0 || error.message[0]);
	source->close(source);
	return 0;
}
