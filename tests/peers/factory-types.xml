<?xml version="1.0" encoding="utf-8"?>
<!-- Vendor data types for factory.js. -->
<UANodeSet xmlns="http://opcfoundation.org/UA/2011/03/UANodeSet.xsd">
  <NamespaceUris><Uri>urn:example:factory</Uri></NamespaceUris>
  <Models><Model ModelUri="urn:example:factory" Version="1.0.0"/></Models>
  <UADataType NodeId="ns=1;i=1" BrowseName="1:Mode">
    <DisplayName>Mode</DisplayName>
    <References>
      <Reference ReferenceType="i=45" IsForward="false">i=29</Reference>
    </References>
    <Definition Name="1:Mode">
      <Field Name="Off" Value="0"/>
      <Field Name="Manual" Value="1"/>
      <Field Name="Auto" Value="4"/>
    </Definition>
  </UADataType>
  <UADataType NodeId="ns=1;i=2" BrowseName="1:Point">
    <DisplayName>Point</DisplayName>
    <References>
      <Reference ReferenceType="i=45" IsForward="false">i=22</Reference>
      <Reference ReferenceType="i=38">ns=1;i=102</Reference>
    </References>
    <Definition Name="1:Point">
      <Field Name="X" DataType="i=11"/>
      <Field Name="Y" DataType="i=11"/>
    </Definition>
  </UADataType>
  <UAObject NodeId="ns=1;i=102" BrowseName="Default Binary" SymbolicName="DefaultBinary">
    <DisplayName>Default Binary</DisplayName>
    <References><Reference ReferenceType="i=40">i=76</Reference></References>
  </UAObject>
  <UADataType NodeId="ns=1;i=3" BrowseName="1:Point3">
    <DisplayName>Point3</DisplayName>
    <References>
      <Reference ReferenceType="i=45" IsForward="false">ns=1;i=2</Reference>
      <Reference ReferenceType="i=38">ns=1;i=103</Reference>
    </References>
    <Definition Name="1:Point3">
      <Field Name="Z" DataType="i=11"/>
    </Definition>
  </UADataType>
  <UAObject NodeId="ns=1;i=103" BrowseName="Default Binary" SymbolicName="DefaultBinary">
    <DisplayName>Default Binary</DisplayName>
    <References><Reference ReferenceType="i=40">i=76</Reference></References>
  </UAObject>
  <UADataType NodeId="ns=1;i=4" BrowseName="1:Recipe">
    <DisplayName>Recipe</DisplayName>
    <References>
      <Reference ReferenceType="i=45" IsForward="false">i=22</Reference>
      <Reference ReferenceType="i=38">ns=1;i=104</Reference>
    </References>
    <Definition Name="1:Recipe">
      <Field Name="Name" DataType="i=12"/>
      <Field Name="Mode" DataType="ns=1;i=1"/>
      <Field Name="Batch" DataType="i=9"/>
      <Field Name="Origin" DataType="ns=1;i=2"/>
      <Field Name="Route" DataType="ns=1;i=2" ValueRank="1"/>
      <Field Name="Limits" DataType="i=884"/>
      <Field Name="Extra" DataType="i=24"/>
    </Definition>
  </UADataType>
  <UAObject NodeId="ns=1;i=104" BrowseName="Default Binary" SymbolicName="DefaultBinary">
    <DisplayName>Default Binary</DisplayName>
    <References><Reference ReferenceType="i=40">i=76</Reference></References>
  </UAObject>
  <UADataType NodeId="ns=1;i=5" BrowseName="1:Options">
    <DisplayName>Options</DisplayName>
    <References>
      <Reference ReferenceType="i=45" IsForward="false">i=22</Reference>
      <Reference ReferenceType="i=38">ns=1;i=105</Reference>
    </References>
    <Definition Name="1:Options">
      <Field Name="Id" DataType="i=6"/>
      <Field Name="Note" DataType="i=12" IsOptional="true"/>
      <Field Name="Retries" DataType="i=3" IsOptional="true"/>
    </Definition>
  </UADataType>
  <UAObject NodeId="ns=1;i=105" BrowseName="Default Binary" SymbolicName="DefaultBinary">
    <DisplayName>Default Binary</DisplayName>
    <References><Reference ReferenceType="i=40">i=76</Reference></References>
  </UAObject>
  <UADataType NodeId="ns=1;i=6" BrowseName="1:Choice">
    <DisplayName>Choice</DisplayName>
    <References>
      <Reference ReferenceType="i=45" IsForward="false">i=12756</Reference>
      <Reference ReferenceType="i=38">ns=1;i=106</Reference>
    </References>
    <Definition Name="1:Choice" IsUnion="true">
      <Field Name="Number" DataType="i=6"/>
      <Field Name="Text" DataType="i=12"/>
    </Definition>
  </UADataType>
  <UAObject NodeId="ns=1;i=106" BrowseName="Default Binary" SymbolicName="DefaultBinary">
    <DisplayName>Default Binary</DisplayName>
    <References><Reference ReferenceType="i=40">i=76</Reference></References>
  </UAObject>
</UANodeSet>
