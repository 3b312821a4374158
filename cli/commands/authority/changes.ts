import { InvalidError } from '../../../crypto/errors.ts'
import {
  allowMeasuredFiles,
  approveReport,
  changeSetting,
  distrustVendors,
  retireState,
  trustVendors,
} from '../../../network/authority/amendments.ts'
import { stateReportFile } from '../../../network/authority/messages.ts'
import { labelSchema } from '../../../network/membership/certificate.ts'
import { warn } from '../../output.ts'
import { readVendorFiles } from './init.ts'
import { amendAndPublish, type Options, withAuthority } from './unlock.ts'
import { showPolicy } from './views.ts'

export async function approve(name: string, file: string, options: Options & { ima?: boolean }): Promise<void> {
  if (!labelSchema.safeParse(name).success) throw new InvalidError("a state's name has 1 to 64 printable characters")
  const state = await stateReportFile.read(file)
  const amendments = [approveReport(name, state), ...(options.ima ? [allowMeasuredFiles(state)] : [])]
  if (!state.evidence.bootLog)
    warn('the report has no boot log, so a refusal will name a PCR but not the event that differs')
  await withAuthority(options, (authority) => amendAndPublish(options, authority, amendments, `"${name}" is approved.`))
}

export function retire(name: string, options: Options): Promise<void> {
  return withAuthority(options, async (authority) => {
    await amendAndPublish(options, authority, [retireState(name)], `"${name}" is retired.`)
    const left = authority.options.registry.peers().filter(({ state }) => state === name)
    if (left.length === 0) return
    const names = left.map((peer) => peer.name).join(', ')
    warn(`last seen in "${name}", and refused until they boot into an approved state: ${names}`)
  })
}

export interface PolicyOptions extends Options {
  set?: string[]
  vendor?: string[]
  dropVendor?: string[]
  publish?: boolean
}

export async function policy(options: PolicyOptions): Promise<void> {
  const { set = [], vendor, dropVendor, publish } = options
  const amendments = [
    ...set.map(changeSetting),
    ...(vendor ? [trustVendors(await readVendorFiles(vendor))] : []),
    ...(dropVendor ? [distrustVendors(await readVendorFiles(dropVendor))] : []),
  ]
  if (amendments.length === 0 && !publish) return showPolicy(options)
  await withAuthority(options, (authority) => amendAndPublish(options, authority, amendments, 'Done.'))
}
