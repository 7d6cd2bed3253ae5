/* Typed values, escaping and the latency histogram. */
#include <stdlib.h>
#include <string.h>

#include "cli/describe.h"
#include "cli/escape.h"
#include "cli/parse.h"
#include "control/histogram.h"
#include "support/runner.h"
#include "util/random.h"

static const struct {
	const char *text;
	uint64_t bytes;
} sizes[] = {
	{ "0", 0 },
	{ "016384", 16384 },
	{ "16 kb", 16384 },
	{ "\t16Ki\r\n", 16384 },
	{ "16\u00a0KiB", 16384 },
	{ "512 bytes", 512 },
	{ "512.0", 512 },
	{ "1.5G", 3 * GIB / 2 },
	{ ".5m", MIB / 2 },
	{ "0.1K", 102 },
	{ "8T", 8 * KIB *GIB },
	{ "7.5E", 15 * GIB *GIB / 2 },
	{ "9223372036854775807", INT64_MAX },
};

static const char *const not_sizes[] = {
	"",	  " ",	  "K",	   ".",	    "-1",
	"1.5",	  "1,5G", "1,024", "1 024", "1e3",
	"0x10",	  "16X",  "1KK",   "1k|m",  "1 K B",
	"1.2.3K", "nan",  "8E",	   "16E",   "18446744073709551617",
};

START_TEST(size_is_read)
{
	uint64_t bytes = 1;

	ck_assert_int_eq(parse_size("--size", sizes[_i].text, &bytes, NULL), 0);
	ck_assert_uint_eq(bytes, sizes[_i].bytes);
}
END_TEST

START_TEST(wrong_size_is_refused)
{
	struct error error;
	uint64_t bytes = 7;

	ck_assert_int_eq(parse_size("--size", not_sizes[_i], &bytes, &error), -EINVAL);
	ck_assert_uint_eq(bytes, 7);
	ck_assert_ptr_nonnull(strstr(error.text, "--size"));
}
END_TEST

START_TEST(durations_default_to_seconds)
{
	uint64_t ns;

	ck_assert(!parse_duration("t", "0.25", &ns, NULL) && ns == 250 * NS_PER_MS);
	ck_assert(!parse_duration("t", "10 MIN", &ns, NULL) && ns == 600 * NS_PER_S);
	ck_assert_int_eq(parse_duration("t", "1000000d", &ns, NULL), -EINVAL);
}
END_TEST

START_TEST(uuid_spellings)
{
	static const char *const right[] = { "00112233-4455-6677-8899-aabbccddeeff",
					     " {00112233-4455-6677-8899-AABBCCDDEEFF} ",
					     "00112233445566778899AaBbCcDdEeFf" };
	static const char *const wrong[] = { "",
					     "{",
					     "{}",
					     "00112233-4455-6677-8899-aabbccddeef",
					     "00112233-4455-6677-8899-aabbccddeeff0",
					     "0011223-34455-6677-8899-aabbccddeeff",
					     "g0112233-4455-6677-8899-aabbccddeeff" };
	uint8_t uuid[UUID_BYTES];

	for (size_t i = 0; i < ARRAY_SIZE(right); i++) {
		memset(uuid, 0xa5, sizeof(uuid));
		ck_assert_int_eq(parse_uuid("-U", right[i], uuid, NULL), 0);
		for (size_t j = 0; j < UUID_BYTES; j++)
			ck_assert_uint_eq(uuid[j], 0x11 * j);
	}
	for (size_t i = 0; i < ARRAY_SIZE(wrong); i++)
		ck_assert_int_eq(parse_uuid("-U", wrong[i], uuid, NULL), -EINVAL);
}
END_TEST

START_TEST(escaping_keeps_text_and_spells_out_the_rest)
{
	static const char *const pairs[][2] = {
		{ "caf\xc3\xa9 \xf0\x9f\x92\xbe", "caf\xc3\xa9 \xf0\x9f\x92\xbe" },
		{ "a\n\x1b\x7f", "a\\x0a\\x1b\\x7f" },
		{ "\xc2\x9b", "\\xc2\\x9b" },			/* a C1 control */
		{ "\xe2\x80\xa8", "\\xe2\\x80\\xa8" },		/* a line separator */
		{ "\xc0\xaf", "\\xc0\\xaf" },			/* overlong */
		{ "\xed\xa0\x80", "\\xed\\xa0\\x80" },		/* a surrogate */
		{ "\xf4\x90\x80\x80", "\\xf4\\x90\\x80\\x80" }, /* past Unicode */
		{ "\xe2\x82", "\\xe2\\x82" },			/* cut short */
	};
	char buffer[64];

	for (size_t i = 0; i < ARRAY_SIZE(pairs); i++)
		ck_assert_str_eq(escape_text(buffer, sizeof(buffer), pairs[i][0]), pairs[i][1]);
	ck_assert_str_eq(escape_text(buffer, 4, "ab\xc3\xa9"), "ab");
	ck_assert_str_eq(escape_invalid(buffer, sizeof(buffer), "\n\xff"), "\n\\xff");
}
END_TEST

START_TEST(any_bytes_give_valid_json_and_a_fixed_point)
{
	struct json_tokener *tokener = json_tokener_new();
	uint64_t state = runner_seed();

	json_tokener_set_flags(tokener, JSON_TOKENER_STRICT | JSON_TOKENER_VALIDATE_UTF8);
	for (int round = 0; round < 2000; round++) {
		char raw[17] = "", once[ESCAPED_BYTES(16)], twice[sizeof(once)];
		struct json_object *parsed;
		bool failed;
		const struct doc doc = doc_create(&failed);

		for (size_t i = 0; i + 1 < sizeof(raw); i++)
			raw[i] = (char)(1 + random_below(&state, 255));
		escape_text(once, sizeof(once), raw);
		ck_assert_str_eq(escape_text(twice, sizeof(twice), once), once);
		doc_text(doc, "name", raw);
		parsed = json_tokener_parse_ex(tokener, json_object_to_json_string(doc.json), -1);
		ck_assert(!failed && parsed);
		json_object_put(parsed);
		json_object_put(doc.json);
	}
	json_tokener_free(tokener);
}
END_TEST

START_TEST(phrases_do_not_flatter)
{
	const struct phrase nearly = phrase_share(999999, 1000000);
	const struct phrase exact = phrase_size(192 * KIB), inexact = phrase_size(MIB + 1);

	ck_assert_str_eq(nearly.text, "99.9%");
	ck_assert_str_eq(exact.text, "192 KiB");
	ck_assert_str_eq(inexact.text, "1.00 MiB");
}
END_TEST

static int compare_durations(const void *a, const void *b)
{
	const uint64_t first = *(const uint64_t *)a, second = *(const uint64_t *)b;

	return (first > second) - (first < second);
}

START_TEST(quantiles_are_at_most_an_eighth_too_high)
{
	struct histogram histogram = { 0 };
	uint64_t state = runner_seed(), sorted[1000];

	ck_assert_uint_eq(histogram_quantile_ns(&histogram, 500), 0);
	for (size_t i = 0; i < ARRAY_SIZE(sorted); i++) {
		sorted[i] = i ? random_next(&state) >> random_below(&state, 64) : UINT64_MAX;
		histogram_add(&histogram, sorted[i]);
	}
	qsort(sorted, ARRAY_SIZE(sorted), sizeof(*sorted), compare_durations);
	for (uint32_t permille = 1; permille <= 1000; permille++) {
		const uint64_t exact_ns = sorted[permille - 1];
		const uint64_t ns = histogram_quantile_ns(&histogram, permille);

		ck_assert_uint_ge(ns, exact_ns);
		ck_assert_uint_le(ns - exact_ns, exact_ns / 8);
	}
}
END_TEST

int main(void)
{
	Suite *suite = suite_create("text");
	TCase *tcase = runner_case(suite, "text");

	tcase_add_loop_test(tcase, size_is_read, 0, ARRAY_SIZE(sizes));
	tcase_add_loop_test(tcase, wrong_size_is_refused, 0, ARRAY_SIZE(not_sizes));
	tcase_add_test(tcase, durations_default_to_seconds);
	tcase_add_test(tcase, uuid_spellings);
	tcase_add_test(tcase, escaping_keeps_text_and_spells_out_the_rest);
	tcase_add_test(tcase, any_bytes_give_valid_json_and_a_fixed_point);
	tcase_add_test(tcase, phrases_do_not_flatter);
	tcase_add_test(tcase, quantiles_are_at_most_an_eighth_too_high);
	return runner_main(suite);
}
