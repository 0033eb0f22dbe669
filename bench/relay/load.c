// Both sides of a proxy: its clients and its upstream. It prints the upstream's port, then runs one command a line,
// "bulk|trips|connections|idle PROXY_PORT COUNT", and answers each with "done". "release 0 0" closes the idle ones.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { MESSAGE = 128, CONCURRENCY = 64, CHUNK = 1 << 20, MOST_IDLE = 20000, MOST_PROXIES = 16, TIME_LIMIT_S = 60 };
enum role { LISTENER, CLIENT, UPSTREAM };

static int listener, idle[MOST_IDLE], idle_count;
static char message[MESSAGE], chunk[CHUNK];

static long must(long result, const char *what) {
  if (result >= 0) return result;
  perror(what);
  exit(1);
}

static void expect(long got, long wanted, const char *what) {
  if (must(got, what) == wanted) return;
  fprintf(stderr, "%s: %ld bytes where %ld were due\n", what, got, wanted);
  exit(1);
}

static struct sockaddr_in loopback(int port) {
  return (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

static int open_socket(void) {
  int fd = must(socket(AF_INET, SOCK_STREAM, 0), "socket");
  must(setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)), "setsockopt");
  return fd;
}

static int dial(int port) {
  struct sockaddr_in address = loopback(port);
  int fd = open_socket();
  must(connect(fd, (struct sockaddr *)&address, sizeof address), "connect");
  return fd;
}

static void send_message(int fd) { expect(write(fd, message, MESSAGE), MESSAGE, "write"); }
static void receive_message(int fd) { expect(recv(fd, message, MESSAGE, MSG_WAITALL), MESSAGE, "recv"); }

static void *discard_all(void *total) {
  int fd = must(accept(listener, NULL, NULL), "accept");
  for (long got; (got = must(recv(fd, NULL, CHUNK, MSG_TRUNC), "recv")) > 0;) *(long *)total += got;
  close(fd);
  return NULL;
}

static void bulk(int port, long chunks) {
  long total = 0;
  pthread_t sink;
  pthread_create(&sink, NULL, discard_all, &total);
  int fd = dial(port);
  for (long sent = 0; sent < chunks; sent++) expect(write(fd, chunk, CHUNK), CHUNK, "write");
  shutdown(fd, SHUT_WR);
  pthread_join(sink, NULL);
  expect(total, chunks * CHUNK, "bulk");
  expect(read(fd, message, 1), 0, "read");
  close(fd);
}

static int watch(int epoll, int fd, enum role role) {
  struct epoll_event event = {.events = EPOLLIN, .data.u64 = (uint64_t)role << 32 | fd};
  must(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event), "epoll_ctl");
  return fd;
}

// Returns the client's end, and puts the upstream's in `upstream`. A message has gone each way.
static int open_through(int port, int *upstream) {
  int client = dial(port);
  send_message(client);
  *upstream = must(accept(listener, NULL, NULL), "accept");
  receive_message(*upstream);
  send_message(*upstream);
  receive_message(client);
  return client;
}

// Makes `count` round trips on 64 connections. They stay open for the next call, so that only the trips are measured.
static void trips(int port, long count) {
  static struct { int epoll, clients[CONCURRENCY]; } proxies[MOST_PROXIES];
  typeof(proxies[0]) *proxy = &proxies[port % MOST_PROXIES];
  if (proxy->epoll == 0) {
    proxy->epoll = must(epoll_create1(0), "epoll_create1");
    for (int index = 0, upstream; index < CONCURRENCY; index++) {
      proxy->clients[index] = watch(proxy->epoll, open_through(port, &upstream), CLIENT);
      watch(proxy->epoll, upstream, UPSTREAM);
    }
  }
  long started = 0, finished = 0;
  for (; started < CONCURRENCY; started++) send_message(proxy->clients[started]);
  while (finished < started) {
    struct epoll_event events[256];
    int ready = must(epoll_wait(proxy->epoll, events, 256, -1), "epoll_wait");
    for (int index = 0; index < ready; index++) {
      int fd = (int)events[index].data.u64;
      receive_message(fd);
      if (events[index].data.u64 >> 32 == CLIENT) {
        finished++;
        if (started == count) continue;
        started++;
      }
      send_message(fd);
    }
  }
}

// Makes `count` connections, 64 at a time, that carry one round trip each.
static void connections(int port, long count) {
  int epoll = must(epoll_create1(0), "epoll_create1");
  long started = 0, unclosed = 0;
  watch(epoll, listener, LISTENER);
  for (; started < CONCURRENCY; started++, unclosed += 2) send_message(watch(epoll, dial(port), CLIENT));
  while (unclosed > 0) {
    struct epoll_event events[256];
    int ready = must(epoll_wait(epoll, events, 256, -1), "epoll_wait");
    for (int index = 0; index < ready; index++) {
      int fd = (int)events[index].data.u64;
      enum role role = events[index].data.u64 >> 32;
      if (role == LISTENER) {
        watch(epoll, must(accept(listener, NULL, NULL), "accept"), UPSTREAM);
      } else if (role == UPSTREAM) {
        long got = must(recv(fd, message, MESSAGE, MSG_WAITALL), "recv");
        if (got > 0) send_message(fd);
        else close(fd), unclosed--;
      } else {
        receive_message(fd);
        close(fd), unclosed--;
        if (started == count) continue;
        send_message(watch(epoll, dial(port), CLIENT));
        started++, unclosed += 2;
      }
    }
  }
  close(epoll);
}

static void open_idle(int port, long count) {
  for (; count > 0 && idle_count < MOST_IDLE; count--, idle_count += 2)
    idle[idle_count] = open_through(port, &idle[idle_count + 1]);
}

int main(void) {
  struct sockaddr_in address = loopback(0);
  listener = open_socket();
  must(bind(listener, (struct sockaddr *)&address, sizeof address), "bind");
  must(listen(listener, 4096), "listen");
  must(getsockname(listener, (struct sockaddr *)&address, &(socklen_t){sizeof address}), "getsockname");
  setlinebuf(stdout);
  printf("%d\n", ntohs(address.sin_port));

  char command[16];
  int port;
  long count;
  while (scanf("%15s %d %ld", command, &port, &count) == 3) {
    alarm(TIME_LIMIT_S);
    if (strcmp(command, "bulk") == 0) bulk(port, count);
    else if (strcmp(command, "idle") == 0) open_idle(port, count);
    else if (strcmp(command, "release") == 0) while (idle_count > 0) close(idle[--idle_count]);
    else if (strcmp(command, "trips") == 0) trips(port, count);
    else connections(port, count);
    alarm(0);
    puts("done");
  }
}
