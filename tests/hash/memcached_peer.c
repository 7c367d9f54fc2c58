/*
 * Says where libmemcached's weighted ketama puts each key on stdin, as an index into the servers.
 * It connects to nothing. Usage: memcached_peer [HOST PORT WEIGHT]...
 */
#include <libmemcached/memcached.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(int argc, char **argv)
{
	memcached_st *client = memcached_create(NULL);
	char key[MEMCACHED_MAX_KEY];

	if (memcached_behavior_set(client, MEMCACHED_BEHAVIOR_KETAMA_WEIGHTED, 1))
		return 1;
	for (int i = 1; i + 2 < argc; i += 3)
		if (memcached_server_add_with_weight(client, argv[i],
						     strtoul(argv[i + 1], NULL, 10),
						     strtoul(argv[i + 2], NULL, 10)))
			return 1;
	while (fgets(key, sizeof(key), stdin))
		printf("%u\n", memcached_generate_hash(client, key, strcspn(key, "\n")));
	memcached_free(client);
	return 0;
}
