// Counts the ticks of a process's CPU time, and those on which no other thread could help: the
// thread that runs is the main one, or holds Python's lock.
#include <pthread.h>
#include <signal.h>
#include <sys/time.h>

int PyGILState_Check(void);

long ticks[2];  // all, and the serial ones
static pthread_t main_thread;

static void tick(int number) {
  (void)number;
  __atomic_fetch_add(&ticks[0], 1, __ATOMIC_RELAXED);
  if (pthread_equal(pthread_self(), main_thread) || PyGILState_Check())
    __atomic_fetch_add(&ticks[1], 1, __ATOMIC_RELAXED);
}

void start_ticks(void) {
  const struct sigaction action = {.sa_handler = tick, .sa_flags = SA_RESTART};
  const struct itimerval often = {{0, 1000}, {0, 1000}};
  main_thread = pthread_self();
  sigaction(SIGPROF, &action, 0);
  setitimer(ITIMER_PROF, &often, 0);
}
