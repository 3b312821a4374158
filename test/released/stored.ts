import { createHash } from 'node:crypto'

/** What the stored networks hold. It depends on no code of Strew's, and never changes. */
export const stored = {
  firstNotes: 'written by the owner, in the first epoch',
  secondNotes: 'written by a member, in the second epoch',
  large: createHash('shake256', { outputLength: 140_000 }).update('large').digest(),
  inserted: 'an edit',
  deleted: 'this file was deleted',
  script: '#!/bin/sh\n',
  modified: new Date('2001-02-03T04:05:06Z'),
  escrowName: 'keeper',
  passphrase: 'a passphrase for a test',
}
