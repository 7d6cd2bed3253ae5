/* The request of `hintctl scrub`. */
#include "check/scrub.h"
#include "control/request.h"

#define MOST_FINDINGS 10000 /* in a reply; the daemon's log gets them all */

struct findings {
	const struct reporter *log;
	struct doc lines;
	uint64_t count;
};

static void note_finding(void *context, enum report_level level, const char *text)
{
	struct findings *findings = context;

	report(findings->log, level, "scrub: %s", text);
	if (findings->count++ < MOST_FINDINGS)
		doc_text(findings->lines, NULL, text);
}

int serve_scrub(struct request *request)
{
	const struct doc reply = request->reply;
	struct findings findings = { .log = &request->control->options.reporter,
				     .lines = doc_array(reply, "findings") };
	const struct reporter reporter = { note_finding, &findings };
	struct scrub_result totals;
	const int result = scrub_volume(request->volume, &reporter, &request->progress, &totals);

	doc_number(reply, "findings_left_out", sub_or_zero(findings.count, MOST_FINDINGS));
	doc_bool(reply, "clean", !result && scrub_is_clean(&totals));
	doc_number(reply, "verified_bytes", totals.verified_bytes);
	doc_number(reply, "bad_copies", totals.bad_copies);
	doc_number(reply, "repaired_copies", totals.repaired_copies);
	doc_number(reply, "lost_blocks", totals.lost_blocks);
	doc_number(reply, "damaged_files", totals.damaged_files);
	doc_number(reply, "lost_nodes", totals.lost_nodes);
	return result;
}
