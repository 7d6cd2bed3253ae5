#include "cli/doc.h"

#include <stdlib.h>
#include <string.h>

#include "cli/escape.h"

/* Takes over `value`, in which NULL stands for null. */
static bool insert(struct doc parent, const char *key, struct json_object *value)
{
	if (!*parent.failed && !(key ? json_object_object_add(parent.json, key, value)
				     : json_object_array_add(parent.json, value)))
		return true;
	json_object_put(value);
	*parent.failed = true;
	return false;
}

/* Takes over `value`, in which NULL stands for a failed allocation. */
static struct doc attach(struct doc parent, const char *key, struct json_object *value)
{
	*parent.failed |= !value;
	return (struct doc){ insert(parent, key, value) ? value : NULL, parent.failed };
}

struct doc doc_create(bool *failed)
{
	struct json_object *json = json_object_new_object();

	*failed = !json;
	return (struct doc){ json, failed };
}

struct doc doc_object(struct doc parent, const char *key)
{
	return attach(parent, key, json_object_new_object());
}

struct doc doc_array(struct doc parent, const char *key)
{
	return attach(parent, key, json_object_new_array());
}

void doc_null(struct doc parent, const char *key)
{
	insert(parent, key, NULL);
}

void doc_bool(struct doc parent, const char *key, bool value)
{
	attach(parent, key, json_object_new_boolean(value));
}

void doc_number(struct doc parent, const char *key, uint64_t value)
{
	attach(parent, key, json_object_new_uint64(value));
}

void doc_optional(struct doc parent, const char *key, uint64_t value)
{
	if (value)
		doc_number(parent, key, value);
	else
		doc_null(parent, key);
}

void doc_ratio(struct doc parent, const char *key, uint64_t part, uint64_t whole)
{
	char digits[32];
	double ratio;

	if (!whole) {
		doc_null(parent, key);
		return;
	}
	ratio = (double)part / (double)whole;
	snprintf(digits, sizeof(digits), "%.6f", ratio);
	attach(parent, key, json_object_new_double_s(ratio, digits));
}

void doc_text(struct doc parent, const char *key, const char *text)
{
	size_t bytes;
	char *escaped;

	if (!text) {
		doc_null(parent, key);
		return;
	}
	bytes = ESCAPED_BYTES(strlen(text));
	escaped = malloc(bytes);
	attach(parent, key,
	       escaped ? json_object_new_string(escape_invalid(escaped, bytes, text)) : NULL);
	free(escaped);
}

void doc_bytes(struct doc parent, const char *key, const char *text)
{
	attach(parent, key, json_object_new_string(text));
}

struct json_object *doc_get(struct json_object *json, const char *key)
{
	struct json_object *value = NULL;

	json_object_object_get_ex(json, key, &value);
	return value;
}

uint64_t doc_get_number(struct json_object *json, const char *key)
{
	return json_object_get_uint64(doc_get(json, key));
}

bool doc_get_bool(struct json_object *json, const char *key)
{
	return json_object_get_boolean(doc_get(json, key));
}

const char *doc_get_text(struct json_object *json, const char *key)
{
	return doc_as_text(doc_get(json, key));
}

const char *doc_as_text(struct json_object *json)
{
	return json_object_is_type(json, json_type_string) ? json_object_get_string(json) : "";
}

size_t doc_count(struct json_object *array)
{
	return json_object_is_type(array, json_type_array) ? json_object_array_length(array) : 0;
}

struct json_object *doc_at(struct json_object *array, size_t index)
{
	return index < doc_count(array) ? json_object_array_get_idx(array, index) : NULL;
}

struct lh_entry *doc_first(struct json_object *object)
{
	const struct lh_table *table = json_object_get_object(object);

	return table ? lh_table_head(table) : NULL;
}

int doc_print(struct json_object *json)
{
	const char *text = json_object_to_json_string_ext(
		json,
		JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_SPACED | JSON_C_TO_STRING_NOSLASHESCAPE);

	if (!text)
		return -ENOMEM;
	puts(text);
	return 0;
}
