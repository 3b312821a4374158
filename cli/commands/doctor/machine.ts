import { accessSync, constants, existsSync, statfsSync, statSync } from 'node:fs'
import { userInfo } from 'node:os'
import { dirname } from 'node:path'
import { parseCertificate, shortName } from '../../../crypto/attestation/certificate.ts'
import { vendorOf } from '../../../crypto/attestation/endorsement.ts'
import { releasePcr } from '../../../crypto/attestation/evidence.ts'
import { messageOf, systemCodeOf } from '../../../crypto/errors.ts'
import type { NodeConfig } from '../../../daemon/config.ts'
import { isReadable, kernelBootLog } from '../../../network/authority/machine.ts'
import { networkFolderWarning } from '../../../platform/network-file-system.ts'
import { formatSize } from '../../../platform/quantities.ts'
import { openTpm } from '../../../platform/tpm/open.ts'
import { locate } from '../../../platform/tpm/software/packages.ts'
import { loadTss } from '../../../platform/tpm/tss.ts'
import { type Finding, failed, ok, warning } from './finding.ts'

const lowSpaceBytes = 2 ** 30
const installTss = 'Install tpm2-tss: `apt-get install libtss2-dev`, `dnf install tpm2-tss` or `pacman -S tpm2-tss`.'

/** It only looks: a daemon would unpack what is missing, but a diagnosis should change nothing. */
export async function checkLibraries(): Promise<Finding> {
  const library = locate('tss')?.library('libtss2-esys.so.0')
  if (!library) return failed('libraries', 'tpm2-tss is not installed', installTss)
  try {
    await loadTss()
    return ok('libraries', `Node ${process.versions.node}, and tpm2-tss in ${dirname(library)}`)
  } catch (error) {
    return failed('libraries', `tpm2-tss does not load: ${messageOf(error)}`, installTss)
  }
}

function checkAccess(tcti: string): Finding | undefined {
  const path = tcti.replace(/^(device:|swtpm:path=)/, '')
  try {
    accessSync(path, constants.R_OK | constants.W_OK)
    return undefined
  } catch (error) {
    if (systemCodeOf(error) === 'EACCES') {
      return failed(
        'TPM',
        `this user may not open ${path}`,
        `Run \`usermod -aG tss ${userInfo().username}\`, and log in again.`,
      )
    }
    const fix = tcti.startsWith('swtpm:')
      ? `Start it with \`strew devnet tpm ${dirname(path)}\`.`
      : 'Turn on the TPM 2.0 in the firmware, or name another with `tpm` in node.toml. Clients and `strew devnet` need none.'
    return failed('TPM', `there is no ${path}`, fix)
  }
}

export async function checkTpm({ tpm: tcti }: NodeConfig): Promise<Finding> {
  const inaccessible = checkAccess(tcti)
  if (inaccessible) return inaccessible
  let fix = 'See that it is a TPM 2.0 with the SHA-256 bank turned on, and that no other program holds it.'
  try {
    await using opened = new AsyncDisposableStack()
    const tpm = opened.adopt(await openTpm(tcti), (open) => open.close())
    await tpm.readPcrs({ bank: 'sha256', indices: [releasePcr] })
    fix = "It needs its vendor's endorsement certificate, and empty owner and endorsement passwords."
    const certificate = parseCertificate((await tpm.endorsement()).certificate)
    return ok('TPM', `${vendorOf(certificate)}, certified by "${shortName(certificate.x509.issuer)}"`)
  } catch (error) {
    return failed('TPM', messageOf(error), fix)
  }
}

export function checkLogs({ tpm, boot_log, ima_list }: NodeConfig): Finding[] {
  const configured = Object.entries({ boot_log, ima_list }).flatMap(([setting, path]) =>
    path && !isReadable(path) ? failed('logs', `cannot read ${path}`, `Correct \`${setting}\` in node.toml.`) : [],
  )
  if (boot_log || !tpm.startsWith('device:') || isReadable(kernelBootLog)) return configured
  const detail = `cannot read ${kernelBootLog}, so a refusal will name a PCR but not the event`
  return [...configured, warning('logs', detail, 'Mount securityfs, and give the group tss read access to that file.')]
}

export function checkDisk(folder: string, { capacity }: NodeConfig): Finding {
  let existing = folder
  while (!existsSync(existing)) existing = dirname(existing)
  const stats = statSync(existing)
  if (!stats.isDirectory()) return failed('disk', `${existing} is not a folder`, 'Name another folder with --dir.')
  try {
    accessSync(existing, constants.W_OK | constants.X_OK)
  } catch {
    return failed(
      'disk',
      `this user cannot write to ${existing}`,
      `Run this as the daemon's user, and let it own ${folder}.`,
    )
  }
  const remote = networkFolderWarning(folder)
  if (remote) return warning('disk', remote, 'Stop the daemon first, and name the new place with --dir.')
  const { bavail, blocks, bsize } = statfsSync(existing)
  const detail = `${formatSize(bavail * bsize)} free of ${formatSize(blocks * bsize)} at ${existing}`
  if (bavail * bsize < lowSpaceBytes)
    return warning('disk', detail, 'Free some space, or move the folder to a larger disk.')
  if ((capacity ?? 0) > blocks * bsize) {
    return warning(
      'disk',
      `${detail}, which is less than \`capacity\``,
      'Lower `capacity`, or see that the disk is mounted.',
    )
  }
  if (existing === folder && stats.mode & 0o077)
    return warning('disk', `other users can enter ${folder}`, `Run \`chmod 700 ${folder}\`.`)
  return ok('disk', detail)
}
