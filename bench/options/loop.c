// Usage: loop get|set COUNT THREADS. Prints the nanoseconds that one call takes on descriptor 3.
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

static void *idle(void *result) {
  pause();
  return result;
}

static double now_ns(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1e9 + time.tv_nsec;
}

int main(int argc, char **argv) {
  if (argc != 4) return 2;
  // With a second thread, as in every Node process, the kernel counts a reference to the socket on each call.
  pthread_t second;
  if (atoi(argv[3]) > 1 && pthread_create(&second, NULL, idle, NULL) != 0) return 1;
  int is_get = strcmp(argv[1], "get") == 0, count = atoi(argv[2]);
  double start = now_ns();
  for (int i = 0; i < count; i++) {
    int value = 3 + (i & 1);
    socklen_t length = sizeof value;
    int status = is_get ? getsockopt(3, IPPROTO_TCP, TCP_KEEPCNT, &value, &length)
                        : setsockopt(3, IPPROTO_TCP, TCP_KEEPCNT, &value, length);
    if (status != 0) return 1;
  }
  printf("%f\n", (now_ns() - start) / count);
}
