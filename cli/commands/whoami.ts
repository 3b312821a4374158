import type { Command } from 'commander'
import { openDeviceCertificate } from '../../network/device.ts'
import { defaultHome, readDeviceKeys } from '../../owner-client/device/home.ts'
import { report } from '../output.ts'

export function register(program: Command): void {
  program
    .command('whoami')
    .description('show your user ID, by which others share vaults with you, and this device')
    .option('--json', 'print JSON')
    .action(async (options: { json?: boolean }) => {
      const { user, device } = openDeviceCertificate((await readDeviceKeys(defaultHome())).papers.deviceCertificate)
      report(options, { user, device }, () => [`user    ${user}`, `device  ${device}`])
    })
}
