#include "cli/escape.h"

#include <string.h>

#include "util/base.h"

#define PIECE_BYTES 5 /* a character or a \xNN, and a terminator */

/* The length of the well-formed UTF-8 character at `text`, or 0. */
static size_t decode(const uint8_t *text, uint32_t *code)
{
	static const uint32_t least[] = { 0, 0, 0x80, 0x800, 0x10000 };
	size_t length;

	*code = text[0];
	if (text[0] < 0x80)
		return 1;
	if (text[0] < 0xc0 || text[0] > 0xf4)
		return 0;
	length = 2U + (text[0] >= 0xe0) + (text[0] >= 0xf0);
	*code &= 0x7fU >> length;
	for (size_t i = 1; i < length; i++) {
		if ((text[i] & 0xc0) != 0x80)
			return 0;
		*code = *code << 6 | (text[i] & 0x3fU);
	}
	if (*code < least[length] || *code > 0x10ffff || (*code >= 0xd800 && *code <= 0xdfff))
		return 0;
	return length;
}

static bool is_printable(uint32_t code)
{
	const bool control = code < 0x20 || (code >= 0x7f && code < 0xa0);
	const bool reorders =
		(code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);
	const bool outside_xml = code == 0xfffe || code == 0xffff;

	return !control && !reorders && !outside_xml;
}

/* Puts the next character, or its first byte escaped, in `piece`. Returns the bytes consumed. */
static size_t next_piece(const char *text, bool only_printable, char piece[PIECE_BYTES])
{
	uint32_t code;
	const size_t length = decode((const uint8_t *)text, &code);

	if (!length || (only_printable && !is_printable(code))) {
		snprintf(piece, PIECE_BYTES, "\\x%02x", (uint8_t)*text);
		return 1;
	}
	memcpy(piece, text, length);
	piece[length] = '\0';
	return length;
}

static const char *escape(char *buffer, size_t buffer_bytes, const char *text, bool only_printable)
{
	size_t used = 0;

	while (*text) {
		char piece[PIECE_BYTES];

		text += next_piece(text, only_printable, piece);
		if (used + strlen(piece) >= buffer_bytes)
			break;
		used = (size_t)(stpcpy(buffer + used, piece) - buffer);
	}
	buffer[used] = '\0';
	return buffer;
}

const char *escape_text(char *buffer, size_t buffer_bytes, const char *text)
{
	return escape(buffer, buffer_bytes, text, true);
}

const char *escape_invalid(char *buffer, size_t buffer_bytes, const char *text)
{
	return escape(buffer, buffer_bytes, text, false);
}

void escape_print(FILE *stream, enum escape_syntax syntax, const char *text)
{
	while (*text) {
		char piece[PIECE_BYTES];

		text += next_piece(text, true, piece);
		if (syntax == ESCAPE_XML && strchr("<>&\"'", piece[0]))
			fprintf(stream, "&#%d;", piece[0]);
		else if (syntax == ESCAPE_PROMETHEUS && strchr("\\\"", piece[0]))
			fprintf(stream, "\\%s", piece);
		else
			fputs(piece, stream);
	}
}
