-- The text by which an MCPTT server picks the participants of an ad hoc call.
ALTER TABLE groups ADD IF NOT EXISTS criteria text;
ALTER TABLE rules ADD IF NOT EXISTS criteria text;
