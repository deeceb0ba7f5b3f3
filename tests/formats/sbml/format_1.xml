<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="water" name="water">
    <annotation>
      <jaxepi:model xmlns:jaxepi="urn:jaxepi:sbml">{
"format": 1,
"name": "water",
"infected": ["I", "W"],
"environment": ["W"],
"names": {"beta": "\u03b2"},
"bounds": {"beta": {"max": 2}},
"flows": {"by_water": {"name": "by water"}, "shedding": {"name": "shedding", "infection": true}},
"schedules": {"beta": {"schedule": "steps", "times": ["beta_times_0"], "values": ["beta_values_0", "beta_values_1"]}}
}</jaxepi:model>
    </annotation>
    <listOfCompartments>
      <compartment id="population" spatialDimensions="3" size="1" constant="true" />
    </listOfCompartments>
    <listOfSpecies>
      <species id="S" name="S" compartment="population" initialAmount="99" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
      <species id="I" name="I" compartment="population" initialAmount="1" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
      <species id="W" name="W" compartment="population" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
    </listOfSpecies>
    <listOfParameters>
      <parameter id="beta_times_0" name="beta_times_0" value="10" constant="true" />
      <parameter id="beta_values_0" name="beta_values_0" value="0.5" constant="true" />
      <parameter id="beta_values_1" name="beta_values_1" value="0.1" constant="true" />
      <parameter id="beta" name="β" constant="false" />
    </listOfParameters>
    <listOfRules>
      <assignmentRule variable="beta">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <piecewise>
            <piece>
              <ci>beta_values_0</ci>
              <apply>
                <lt />
                <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
                <ci>beta_times_0</ci>
              </apply>
            </piece>
            <otherwise>
              <ci>beta_values_1</ci>
            </otherwise>
          </piecewise>
        </math>
      </assignmentRule>
    </listOfRules>
    <listOfReactions>
      <reaction id="by_water" name="by water" reversible="false">
        <listOfReactants>
          <speciesReference species="S" stoichiometry="1" constant="true" />
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="I" stoichiometry="1" constant="true" />
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="W" />
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times />
              <ci>beta</ci>
              <ci>S</ci>
              <ci>W</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="shedding" name="shedding" reversible="false">
        <listOfProducts>
          <speciesReference species="W" stoichiometry="1" constant="true" />
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="I" />
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <ci>I</ci>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
