#include "process.h"

#include <fcntl.h>
#include <fuse_log.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <syslog.h>
#include <unistd.h>

#include "cli/console.h"
#include "cli/escape.h"

#define LINE_BYTES 2048

/* Process-wide by nature, and libfuse's log callback has no context. */
static int parent_pipe = -1;
static bool use_syslog;

static void log_line(void *context, enum report_level level, const char *text)
{
	static const int priorities[] = {
		[REPORT_ERROR] = LOG_ERR,
		[REPORT_WARNING] = LOG_WARNING,
		[REPORT_INFO] = LOG_INFO,
	};
	const struct reporter console = console_reporter();
	char escaped[ESCAPED_BYTES(LINE_BYTES)];

	(void)context;
	if (use_syslog)
		syslog(priorities[level], "%s", escape_text(escaped, sizeof(escaped), text));
	else
		console.line(console.context, level, text);
}

PRINTF_LIKE(2, 0)
static void log_libfuse(enum fuse_log_level level, const char *format, va_list arguments)
{
	char text[LINE_BYTES];

	vsnprintf(text, sizeof(text), format, arguments);
	text[strcspn(text, "\n")] = '\0';
	log_line(NULL, level <= FUSE_LOG_ERR ? REPORT_ERROR : REPORT_INFO, text);
}

struct reporter process_reporter(void)
{
	fuse_set_log_func(log_libfuse);
	return (struct reporter){ .line = log_line };
}

static int await_child(pid_t child, int pipe_fd)
{
	char ready;
	int status;

	if (TEMP_FAILURE_RETRY(read(pipe_fd, &ready, 1)) == 1)
		return EXIT_SUCCESS;
	if (waitpid(child, &status, 0) < 0)
		return EXIT_FAILURE;
	if (WIFSIGNALED(status))
		console_error("the daemon died while mounting: %s", strsignal(WTERMSIG(status)));
	return WIFEXITED(status) && WEXITSTATUS(status) ? WEXITSTATUS(status) : EXIT_FAILURE;
}

int process_detach(struct error *error)
{
	int ends[2];
	pid_t child;

	if (pipe2(ends, O_CLOEXEC))
		return error_set(error, -errno, "cannot make a pipe: %s", strerror(errno));
	child = fork();
	if (child < 0) {
		const int result = error_set(error, -errno, "cannot fork: %s", strerror(errno));

		close(ends[0]);
		close(ends[1]);
		return result;
	}
	if (child) {
		close(ends[1]);
		_exit(await_child(child, ends[0]));
	}
	close(ends[0]);
	parent_pipe = ends[1];
	setsid();
	return 0;
}

void process_ready(void)
{
	const int null = parent_pipe < 0 ? -1 : open("/dev/null", O_RDWR);

	/* Our working directory must not keep another filesystem busy. */
	if (chdir("/"))
		console_warning("cannot change to the root directory: %s", strerror(errno));
	if (parent_pipe < 0)
		return;
	openlog("hintfs", LOG_PID, LOG_DAEMON);
	use_syslog = true;
	for (int fd = STDIN_FILENO; null >= 0 && fd <= STDERR_FILENO; fd++)
		dup2(null, fd);
	if (null > STDERR_FILENO)
		close(null);
	if (write(parent_pipe, "", 1) != 1)
		log_line(NULL, REPORT_WARNING, "the command that started this mount has gone");
	close(parent_pipe);
	parent_pipe = -1;
}

int process_catch_signals(struct error *error)
{
	sigset_t signals;
	int fd;

	/* Both come with an errno, which is the better way to hear of them. */
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	sigemptyset(&signals);
	sigaddset(&signals, SIGTERM);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGHUP);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	fd = signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC);
	if (fd < 0)
		return error_set(error, -errno, "cannot catch signals: %s", strerror(errno));
	return fd;
}
