export const CREATE = '$aws/certificates/create/json'
export const CREATE_FROM_CSR = '$aws/certificates/create-from-csr/json'

export function provisionTopic(template: string): string {
  return `$aws/provisioning-templates/${template}/provision/json`
}

export function requestTopics(template: string): string[] {
  return [CREATE, CREATE_FROM_CSR, provisionTopic(template)]
}
