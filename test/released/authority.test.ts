import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { test } from 'node:test'
import { seedOfRecoveryCode } from '../../crypto/recovery/code.ts'
import { folderWarnings, openRegistry } from '../../daemon/authority-folder.ts'
import { signingKeyOf } from '../../network/authority/authority.ts'
import { strewWith } from '../support/devnet.ts'

test('an authority of format 1 keeps its peers and users, and is asked to take a recovery code until it has', async (t) => {
  const root = mkdtempSync(join(tmpdir(), 'strew-authority-'))
  t.after(() => rmSync(root, { recursive: true }))
  execFileSync('tar', ['xzf', join(import.meta.dirname, 'format-1.tar.gz'), '--no-same-owner', '-C', root])
  const folder = join(root, 'authority')
  using registry = openRegistry(folder)
  assert.ok(registry.peers().length > 1 && registry.users().length > 1)
  assert.match(folderWarnings(folder, registry).join(), /strew authority recovery-code/)

  const env = { STREW_AUTHORITY: folder, STREW_AUTHORITY_PASSPHRASE_FILE: join(root, 'passphrase') }
  const { recoveryCode } = await strewWith({ env }).json(['authority', 'recovery-code'])
  assert.deepEqual([...signingKeyOf(seedOfRecoveryCode(recoveryCode)).publicKey], [...registry.keys().publicKey])
  assert.doesNotMatch(folderWarnings(folder, registry).join(), /recovery-code/)
})
