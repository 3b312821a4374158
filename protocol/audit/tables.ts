import { addSums } from '../../platform/summed-table.ts'

/** A migration for each database that has `tokenTables` and `recordTables`. */
export const verifierSums = `
  ALTER TABLE findings ADD COLUMN atMs INTEGER NOT NULL DEFAULT 0;
  UPDATE findings SET atMs =
    coalesce((SELECT atMs FROM audits WHERE audits.vault = findings.vault AND audits.peer = findings.peer), 0);
  DELETE FROM tag_key;
  ${addSums('batches', ['vault', 'segment', 'seq', 'unspent', 'batch'])}
  ${addSums('findings', ['vault', 'subject', 'peer', 'flaw', 'reason', 'stage', 'atMs'])}
  ${addSums('audits', ['vault', 'peer', 'atMs', 'checked', 'failed'])}
  ${addSums('repairs', ['id', 'vault', 'subject', 'from', 'to', 'cause', 'startedMs', 'endedMs', 'outcome', 'failure'])}
  ${addSums('tag_key', ['only', 'key'])}`
