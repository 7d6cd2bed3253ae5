#include "device/pool.h"

#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#define POOL_THREADS 8

STAILQ_HEAD(job_list, pool_job);

struct pool {
	struct loop *loop;
	struct loop_source source; /* an eventfd, readable while `finished` is not empty */
	pthread_t threads[POOL_THREADS];
	uint32_t thread_count;
	uint32_t unfinished;

	atomic_bool has_finished; /* lets an idle poll skip the lock */
	pthread_mutex_t lock;	  /* guards all that follows */
	pthread_cond_t wake;
	struct job_list urgent;
	struct job_list relaxed;
	struct job_list finished;
	bool stopping;
};

struct waited_job {
	struct pool_job job;
	struct waitq waiter;
	bool finished;
};

/* Called with the lock held, which it drops while the job runs. Returns false if there is none. */
static bool run_next_job(struct pool *pool)
{
	struct job_list *list = STAILQ_EMPTY(&pool->urgent) ? &pool->relaxed : &pool->urgent;
	struct pool_job *job = STAILQ_FIRST(list);

	if (!job)
		return false;
	STAILQ_REMOVE_HEAD(list, link);
	pthread_mutex_unlock(&pool->lock);
	job->result = job->run(job);
	pthread_mutex_lock(&pool->lock);
	STAILQ_INSERT_TAIL(&pool->finished, job, link);
	if (!atomic_exchange(&pool->has_finished, true))
		eventfd_write(pool->source.fd, 1);
	return true;
}

static void *work(void *argument)
{
	struct pool *pool = argument;

	pthread_mutex_lock(&pool->lock);
	while (!pool->stopping)
		if (!run_next_job(pool))
			pthread_cond_wait(&pool->wake, &pool->lock);
	pthread_mutex_unlock(&pool->lock);
	return NULL;
}

static bool poll_pool(struct loop_source *source)
{
	struct pool *pool = container_of(source, struct pool, source);
	struct job_list finished = STAILQ_HEAD_INITIALIZER(finished);
	struct pool_job *job;
	eventfd_t count;

	if (!atomic_load(&pool->has_finished))
		return false;
	pthread_mutex_lock(&pool->lock);
	STAILQ_CONCAT(&finished, &pool->finished);
	atomic_store(&pool->has_finished, false);
	eventfd_read(source->fd, &count);
	pthread_mutex_unlock(&pool->lock);
	while ((job = STAILQ_FIRST(&finished))) {
		STAILQ_REMOVE_HEAD(&finished, link);
		pool->unfinished--;
		job->done(job);
	}
	return true;
}

static void add_thread(struct pool *pool)
{
	sigset_t all, before;

	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	if (!pthread_create(&pool->threads[pool->thread_count], NULL, work, pool))
		pool->thread_count++;
	pthread_sigmask(SIG_SETMASK, &before, NULL);
}

void pool_submit(struct pool *pool, struct pool_job *job, bool urgent)
{
	struct job_list *list = urgent ? &pool->urgent : &pool->relaxed;

	if (++pool->unfinished > pool->thread_count && pool->thread_count < POOL_THREADS)
		add_thread(pool);
	pthread_mutex_lock(&pool->lock);
	STAILQ_INSERT_TAIL(list, job, link);
	/* Where no thread can be had, blocking the loop is better than failing a write. */
	if (!pool->thread_count)
		run_next_job(pool);
	pthread_mutex_unlock(&pool->lock);
	pthread_cond_signal(&pool->wake);
}

static void wake_caller(struct pool_job *job)
{
	struct waited_job *waited = container_of(job, struct waited_job, job);

	waited->finished = true;
	waitq_wake_all(&waited->waiter);
}

int pool_call(struct pool *pool, int (*run)(struct pool_job *job), void *context)
{
	struct waited_job waited = {
		.job = { .run = run, .done = wake_caller, .context = context }
	};

	pool_submit(pool, &waited.job, true);
	while (!waited.finished)
		loop_wait(pool->loop, &waited.waiter);
	return waited.job.result;
}

int pool_create(struct loop *loop, struct pool **created)
{
	struct pool *pool = calloc(1, sizeof(*pool));
	int result;

	if (!pool)
		return -ENOMEM;
	pool->loop = loop;
	pool->source.poll = poll_pool;
	pool->source.fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	if (pool->source.fd < 0) {
		result = -errno;
		goto free_pool;
	}
	result = loop_add_source(loop, &pool->source);
	if (result)
		goto close_fd;
	pthread_mutex_init(&pool->lock, NULL);
	pthread_cond_init(&pool->wake, NULL);
	STAILQ_INIT(&pool->urgent);
	STAILQ_INIT(&pool->relaxed);
	STAILQ_INIT(&pool->finished);
	*created = pool;
	return 0;

close_fd:
	close(pool->source.fd);
free_pool:
	free(pool);
	return result;
}

void pool_destroy(struct pool *pool)
{
	if (!pool)
		return;
	pthread_mutex_lock(&pool->lock);
	pool->stopping = true;
	pthread_mutex_unlock(&pool->lock);
	pthread_cond_broadcast(&pool->wake);
	for (uint32_t i = 0; i < pool->thread_count; i++)
		pthread_join(pool->threads[i], NULL);
	loop_remove_source(pool->loop, &pool->source);
	close(pool->source.fd);
	pthread_cond_destroy(&pool->wake);
	pthread_mutex_destroy(&pool->lock);
	free(pool);
}
