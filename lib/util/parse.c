#include "util/parse.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#define WORD_BYTES 80

/* A unit and the ways to write it, each between bars. */
struct unit {
	const char *spellings;
	uint64_t factor;
};

/* Text copied from a document may bring a no-break space, a narrow one or a byte-order mark. */
static size_t blank_bytes(const char *text)
{
	static const char *const wide[] = { "\u00a0", "\u202f", "\ufeff" };

	for (size_t i = 0; i < ARRAY_SIZE(wide); i++)
		if (!strncmp(text, wide[i], strlen(wide[i])))
			return strlen(wide[i]);
	return isspace((unsigned char)*text) ? 1 : 0;
}

/* Lowers the case, drops outer blanks and makes each inner run one space. False if too long. */
static bool normalise(const char *text, char word[WORD_BYTES])
{
	size_t length = 0;
	bool gap = false;

	while (*text) {
		if (blank_bytes(text)) {
			text += blank_bytes(text);
			gap = length > 0;
			continue;
		}
		if (length + 3 > WORD_BYTES)
			return false;
		if (gap)
			word[length++] = ' ';
		gap = false;
		word[length++] = (char)tolower((unsigned char)*text++);
	}
	word[length] = '\0';
	return true;
}

static uint64_t unit_factor(const char *name, const struct unit *units, size_t count)
{
	char barred[WORD_BYTES + 2];

	if (strchr(name, '|'))
		return 0;
	snprintf(barred, sizeof(barred), "|%s|", name);
	for (size_t i = 0; i < count; i++)
		if (strstr(units[i].spellings, barred))
			return units[i].factor;
	return 0;
}

static bool scale_digits(const char *digits, size_t count, uint64_t factor, uint64_t *value)
{
	*value = 0;
	for (size_t i = 0; i < count; i++)
		if (__builtin_mul_overflow(*value, 10, value) ||
		    __builtin_add_overflow(*value, digits[i] - '0', value))
			return false;
	return !__builtin_mul_overflow(*value, factor, value);
}

/* In integers, since a double cannot hold every 64-bit size. `factor` is at most 2^60. */
static uint64_t scale_fraction(const char *digits, size_t count, uint64_t factor)
{
	uint64_t value = 0;

	while (count--)
		value = (value + (uint64_t)(digits[count] - '0') * factor) / 10;
	return value;
}

/* Reads "12", "1.5x" or ".5 x". A fraction of the smallest unit is a typing error. */
static bool read_quantity(const char *text, const struct unit *units, size_t count, uint64_t *value)
{
	static const char digits[] = "0123456789";
	char word[WORD_BYTES] = "";
	const char *whole, *fraction, *name;
	size_t whole_count, fraction_count;
	uint64_t factor;

	if (!normalise(text, word))
		return false;
	whole = word + (word[0] == '+');
	whole_count = strspn(whole, digits);
	fraction = whole + whole_count + (whole[whole_count] == '.');
	fraction_count = strspn(fraction, digits);
	name = fraction + fraction_count;
	factor = unit_factor(name + (*name == ' '), units, count);
	if (!factor || whole_count + fraction_count == 0)
		return false;
	if (factor == 1 && strspn(fraction, "0") < fraction_count)
		return false;
	return scale_digits(whole, whole_count, factor, value) &&
	       !__builtin_add_overflow(*value, scale_fraction(fraction, fraction_count, factor),
				       value);
}

int parse_size(const char *option, const char *text, uint64_t *bytes, struct error *error)
{
	static const struct unit units[] = {
		{ "||b|byte|bytes|", 1 },	{ "|k|kb|ki|kib|", KIB },
		{ "|m|mb|mi|mib|", MIB },	{ "|g|gb|gi|gib|", GIB },
		{ "|t|tb|ti|tib|", KIB * GIB }, { "|p|pb|pi|pib|", MIB * GIB },
		{ "|e|eb|ei|eib|", GIB * GIB },
	};
	uint64_t value;

	if (!read_quantity(text, units, ARRAY_SIZE(units), &value) || value > INT64_MAX)
		return error_set(
			error, -EINVAL,
			"%s: '%s' is not a size; give one below 8 EiB, such as 16384, 16K, 16KiB or 1.5G",
			option, text);
	*bytes = value;
	return 0;
}

int parse_duration(const char *option, const char *text, uint64_t *ns, struct error *error)
{
	static const struct unit units[] = {
		{ "|ns|", 1 },
		{ "|us|", NS_PER_US },
		{ "|ms|", NS_PER_MS },
		{ "||s|sec|second|seconds|", NS_PER_S },
		{ "|m|min|minute|minutes|", 60 * NS_PER_S },
		{ "|h|hour|hours|", 3600 * NS_PER_S },
		{ "|d|day|days|", 86400 * NS_PER_S },
	};
	uint64_t value;

	if (!read_quantity(text, units, ARRAY_SIZE(units), &value) || value > INT64_MAX)
		return error_set(error, -EINVAL,
				 "%s: '%s' is not a time; give seconds, or 250ms, 10min, 2h or 1d",
				 option, text);
	*ns = value;
	return 0;
}

int parse_number(const char *option, const char *text, uint64_t least, uint64_t most,
		 uint64_t *value, struct error *error)
{
	static const struct unit plain = { "||", 1 };
	uint64_t number;

	if (!read_quantity(text, &plain, 1, &number) || number < least || number > most)
		return error_set(error, -EINVAL,
				 "%s: '%s' is not a whole number from %" PRIu64 " to %" PRIu64,
				 option, text, least, most);
	*value = number;
	return 0;
}

int parse_choice(const char *option, const char *text, const char *const *names, size_t count,
		 struct error *error)
{
	char word[WORD_BYTES], accepted[256] = "";
	const bool fits = normalise(text, word);

	for (size_t i = 0; i < count; i++) {
		const size_t used = strlen(accepted);

		if (!names[i])
			continue;
		if (fits && !strcasecmp(word, names[i]))
			return (int)i;
		snprintf(accepted + used, sizeof(accepted) - used, "%s%s", used ? ", " : "",
			 names[i]);
	}
	return error_set(error, -EINVAL, "%s: '%s' is not one of %s", option, text, accepted);
}

static bool read_uuid(const char *text, uuid_t uuid)
{
	static const char hex[] = "0123456789abcdef";
	char word[WORD_BYTES] = "";
	size_t digits = 0, length;
	bool braces;

	if (!normalise(text, word) || !word[0])
		return false;
	length = strlen(word);
	braces = word[0] == '{' && word[length - 1] == '}';
	for (size_t i = braces; i < length - braces; i++) {
		const char *digit = strchr(hex, word[i]);

		if (word[i] == '-' && digits >= 8 && digits <= 20 && digits % 4 == 0)
			continue;
		if (!digit || digits / 2 == sizeof(uuid_t))
			return false;
		uuid[digits / 2] = (uint8_t)(uuid[digits / 2] << 4 | (digit - hex));
		digits++;
	}
	return digits / 2 == sizeof(uuid_t);
}

int parse_uuid(const char *option, const char *text, uuid_t uuid, struct error *error)
{
	uuid_t value = { 0 };

	if (!read_uuid(text, value))
		return error_set(
			error, -EINVAL,
			"%s: '%s' is not a UUID; give 32 hexadecimal digits, as uuidgen prints them",
			option, text);
	memcpy(uuid, value, sizeof(value));
	return 0;
}
