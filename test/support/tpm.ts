import { createHash } from 'node:crypto'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { hash } from '../../crypto/hash.ts'
import { openTpm } from '../../platform/tpm/open.ts'
import { startSoftwareTpm } from '../../platform/tpm/software/swtpm.ts'

/** A software TPM in a folder of its own. It is stopped and removed after test `t`. */
export async function testTpm(t, { subfolder = 'tpm', ...options } = {}) {
  const root = mkdtempSync(join(tmpdir(), 'strew-tpm-'))
  const folder = join(root, subfolder)
  const machine = {
    root,
    folder,
    swtpm: await startSoftwareTpm(folder),
    /** A power cut and a boot. `tpm` stays open across it. */
    async reboot() {
      machine.swtpm = await startSoftwareTpm(folder)
    },
  }
  const tpm = await openTpm(machine.swtpm.tcti, options)
  t.after(async () => {
    await machine.swtpm.stop()
    await tpm.close()
    rmSync(root, { recursive: true })
  })
  return Object.assign(machine, { tpm, tcti: machine.swtpm.tcti })
}

export const testRelease = (name) => ({ description: `strew ${name}`, digest: new Uint8Array(hash('test', name)) })

/** An ima-ng entry for a file: the bytes in a binary list, the data that the kernel extends, and the file's digest. */
export function imaEntry(path, { violation = false, digest = hash('test', path) } = {}) {
  const le32 = (value) => Buffer.from(Uint32Array.of(value).buffer)
  const field = (...parts) => {
    const bytes = Buffer.concat(parts.map((part) => Buffer.from(part)))
    return Buffer.concat([le32(bytes.length), bytes])
  }
  const data = Buffer.concat([field('sha256:\0', digest), field(`${path}\0`)])
  const templateHash = violation ? Buffer.alloc(20) : createHash('sha1').update(data).digest()
  return { digest, data, bytes: Buffer.concat([le32(10), templateHash, field('ima-ng'), field(data)]) }
}
