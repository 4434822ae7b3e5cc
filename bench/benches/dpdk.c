/* DPDK's rte_fib6, for lookup.rs to compare with. rbridge itself does not use DPDK.
 * Reads the routes, the addresses, and then requests to time some rounds of lookups. */

#include <rte_eal.h>
#include <rte_fib6.h>
#include <rte_malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define ADDRESSES 65536
#define BATCH 64

static uint8_t addresses[ADDRESSES][16];
static uint64_t results[ADDRESSES];

static void take(void *to, size_t len)
{
	if (fread(to, len, 1, stdin) != 1)
		exit(0);
}

static uint64_t now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1000000000ULL + time.tv_nsec;
}

int main(void)
{
	char *flags[] = { "dpdk", "--no-huge", "-m", "2048", "--no-pci", "--no-shconf", "--no-telemetry",
			  "--log-level=1", "--force-max-simd-bitwidth=512" };
	uint64_t count, request[2];

	if (rte_eal_init(sizeof(flags) / sizeof(*flags), flags) < 0)
		return 1;
	take(&count, sizeof(count));

	/* Use 4-byte entries, since 2-byte entries cannot number enough groups for a full table. With 1.3 groups a
	 * route, DPDK refuses part of the real table. */
	struct rte_fib6_conf settings = {
		.type = RTE_FIB6_TRIE, .max_routes = count, .trie = { RTE_FIB6_TRIE_4B, count * 1.5 }
	};
	struct rte_fib6 *fib = rte_fib6_create("fib", SOCKET_ID_ANY, &settings);
	struct rte_malloc_socket_stats memory;

	for (uint64_t i = 0; i < count; i++) {
		uint8_t route[17];

		take(route, sizeof(route));
		if (!fib || rte_fib6_add(fib, (void *)route, route[16], 1 + i % 255))
			return 1;
	}
	take(addresses, sizeof(addresses));
	rte_malloc_get_socket_stats(0, &memory);

	for (;;) {
		take(request, sizeof(request));
		if (rte_fib6_select_lookup(fib, request[0] ? RTE_FIB6_LOOKUP_TRIE_VECTOR_AVX512 : RTE_FIB6_LOOKUP_TRIE_SCALAR)) {
			puts("result unavailable");
		} else {
			uint64_t started = now(), sum = 0;

			for (uint64_t round = 0; round < request[1]; round++)
				for (int i = 0; i < ADDRESSES; i += BATCH)
					rte_fib6_lookup_bulk(fib, (void *)&addresses[i], &results[i], BATCH);
			uint64_t spent = now() - started;

			for (int i = 0; i < ADDRESSES; i++)
				sum += results[i];
			printf("result %lu %lu %zu\n", spent, sum, memory.heap_allocsz_bytes);
		}
		fflush(stdout);
	}
}
