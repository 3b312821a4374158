import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { readCertificates } from '../../../crypto/attestation/certificate.ts'
import { type Bank, imaPcr, releasePcr } from '../../../crypto/attestation/evidence.ts'
import { ConflictError, InvalidError } from '../../../crypto/errors.ts'
import { authorityOptions, folderWarnings } from '../../../daemon/authority-folder.ts'
import { authorityConfigFile, parseDialAddress, writeAuthorityConfig } from '../../../daemon/config.ts'
import { authorityFolder } from '../../../daemon/folders.ts'
import { changeSetting, trustVendors } from '../../../network/authority/amendments.ts'
import { Authority } from '../../../network/authority/authority.ts'
import { passphraseCost } from '../../../network/authority/locked-key.ts'
import { Registry } from '../../../network/authority/registry.ts'
import { networkIdOf } from '../../../network/membership/network-card.ts'
import { softwareTpmNotice } from '../../../network/membership/software-tpms.ts'
import { systemDisk } from '../../../platform/disk.ts'
import { readAtMost } from '../../../platform/tpm/measure.ts'
import { warn } from '../../output.ts'
import { handOverCode } from './recovery.ts'
import { choosePassphrase, type Options } from './unlock.ts'

/** Firmware, option ROMs, boot loader, Secure Boot state, what GRUB ran and loaded, and Strew's release. */
export const defaultPcrs = '0,2,4,7,8,9,15'
const maxCertificateFileBytes = 4 * 2 ** 20

export interface InitOptions extends Options {
  address?: string[]
  vendor?: string[]
  set?: string[]
  pcrs: string
  bank: Bank
}

export async function readVendorFiles(paths: readonly string[]): Promise<Uint8Array[]> {
  const certificates = []
  for (const path of paths) {
    const file = await readAtMost(path, maxCertificateFileBytes, "the vendor's certificates")
    try {
      certificates.push(...readCertificates(file))
    } catch (error) {
      throw error instanceof InvalidError ? new InvalidError(`${path}: ${error.message}`) : error
    }
  }
  return certificates
}

function parsePcrs(text: string): number[] {
  const indices = text.split(',').map((part) => (/^\s*\d{1,2}\s*$/.test(part) ? Number(part) : Number.NaN))
  if (!indices.every((index) => index <= releasePcr && index !== imaPcr)) {
    throw new InvalidError(`--pcrs takes numbers up to ${releasePcr}, other than IMA's ${imaPcr}, like ${defaultPcrs}`)
  }
  return [...new Set([...indices, releasePcr])].sort((a, b) => a - b)
}

export async function init(options: InitOptions): Promise<void> {
  const folder = authorityFolder(options.dir)
  const configFile = join(folder, authorityConfigFile)
  const announce = (options.address ?? []).map(parseDialAddress)
  if (announce.length === 0 && !existsSync(configFile)) {
    throw new InvalidError('say where peers will reach the authority, as in --address authority.example.org:7400')
  }
  const selection = { bank: options.bank, indices: parsePcrs(options.pcrs) }
  const amendments = [
    trustVendors(await readVendorFiles(options.vendor ?? [])),
    ...(options.set ?? []).map(changeSetting),
  ]
  using registry = new Registry(systemDisk(folder))
  if (registry.founded) throw new ConflictError(`${folder} holds an authority already`)
  const passphrase = await choosePassphrase(options)
  if (announce.length > 0) await writeAuthorityConfig(folder, announce)
  const founding = { passphrase, cost: passphraseCost, selection, amendments }
  const authority = await Authority.found(await authorityOptions(folder, registry), founding)
  const { softwareTpms } = registry.policy().policy
  const network = networkIdOf(authority.key.publicKey)
  await handOverCode(
    options,
    authority,
    { network, dir: folder, addresses: authority.options.addresses, softwareTpms },
    [`Network ${network} has its authority in ${folder}.`, ...(softwareTpms ? [softwareTpmNotice] : []), ''],
  )
  for (const warning of folderWarnings(folder, registry)) warn(warning)
}
